site_name: safe-envs
strict: true
use_directory_urls: false
hooks: [scripts/site_pages.py]
theme:
  name: readthedocs
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight: { use_pygments: false }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - index.md
      - tutorial.md
      - csv-tutorial.md
      - make.md
  - Guides:
      - own-plant.md
      - nonlinear.md
      - simulators.md
      - fitting-logs.md
      - logs.md
      - machines.md
      - c.md
      - choosing.md
      - environments.md
      - training.md
      - evaluation.md
  - Proofs:
      - guarantee.md
      - funnel.md
      - flowpipe.md
      - tube.md
      - paper.md
  - Figures:
      - results.md
      - benchmarks.md
  - Look up:
      - glossary.md
      - reference.md
      - formats.md
      - architecture.md
  - API:
      - api/safe_envs.md
      - api/shield.md
      - api/shield.verify.md
      - api/agents.md
      - api/agents.training.md
