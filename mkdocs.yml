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
  - index.md
  - Tutorials:
      - tutorial.md
      - csv-tutorial.md
  - How to:
      - make.md
      - own-plant.md
      - nonlinear.md
      - simulators.md
      - fitting-logs.md
      - logs.md
      - choosing.md
      - training.md
      - evaluation.md
      - hazards.md
      - machines.md
      - c.md
  - Proofs:
      - guarantee.md
      - checks.md
      - funnel.md
      - flowpipe.md
      - cover.md
      - values.md
      - setvalued.md
      - tube.md
      - paper.md
  - Reference:
      - reference.md
      - environments.md
      - formats.md
      - glossary.md
      - results.md
      - benchmarks.md
      - architecture.md
  - API:
      - api/safe_envs.md
      - api/shield.md
      - api/shield.verify.md
      - api/agents.md
      - api/agents.training.md
