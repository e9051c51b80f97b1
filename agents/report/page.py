"""The HTML report: one file, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from importlib.metadata import version
from typing import Any

from matplotlib.axes import Axes

from agents.report import curves, fits, maps, narrowing, plans, tables, theme
from agents.report.findings import HEADLINES, SCENARIOS, Findings
from agents.report.markup import element, figures, group, table
from safe_envs.envs.drawing import View, draw_task, views_of
from safe_envs.model.problem import Problem
from shield.certification.certificate import shown

_HEAD = """<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
_MOST_MAPS = 12
_MOST_PATHS, _LEAST_PATHS, _DRAWN_STEPS = 30, 8, 1500


def page(evaluation: Findings, others: Sequence[Findings] = ()) -> str:
    """Of `others`, which are about other problems, only the training is shown."""
    style = resources.files("agents.report").joinpath("style.css").read_text(encoding="utf-8")
    title = element("title", f"{evaluation.problem.name}: safe-envs report")
    with theme.styled():
        heat = maps.heat_of(evaluation.problem, evaluation.certificate)
        view = views_of(evaluation.problem)[0]
        sections = [
            _results(evaluation),
            _fit(evaluation),
            _overview(evaluation, heat),
            _slices(evaluation),
            _training(evaluation, "Training"),
            _narrowing(evaluation),
            *(_training(other, f"Training on {other.problem.name}") for other in others),
            _trajectories(evaluation, heat, view),
            _plans(evaluation, view),
            _stress(evaluation),
            _robustness(evaluation),
            _starts(evaluation, heat),
            _promise(evaluation),
            _interventions(evaluation),
        ]
        shown_sections = [group("section", parts) for parts in map(list, sections) if parts]
    body = [group("header", _header(evaluation)), *shown_sections, _footer(evaluation)]
    head = group("head", [_HEAD, title, group("style", [style])])
    return f'<!doctype html>\n<html lang="en">\n{head}\n{group("body", body)}\n</html>\n'


def _header(evaluation: Findings) -> Iterator[str]:
    certificate = evaluation.certificate
    summary, asked = certificate.summary(), evaluation.select(shielded=True)[0].probability
    yield element("p", "safe-envs report", "eyebrow")
    yield element("h1", evaluation.problem.name)
    if not certificate.robust:
        warning = "UNSAFE BASELINE: this certificate ignores parameter uncertainty and disturbance."
        yield element("p", warning, "verdict bad")
    kind = "bad" if evaluation.contradictions else "good" if evaluation.comparisons else ""
    yield element("p", tables.verdict(evaluation), f"verdict {kind}")
    if evaluation.contradictions:
        yield group("ul", (element("li", line) for line in tables.contradictions(evaluation)))
    if message := tables.shortfall(evaluation.rows):
        yield element("p", f"{message.capitalize()}.", "verdict excused")
    facts = {
        "bound on the start box": shown(summary["start_bound"]),
        "mean bound" + " (estimated)" * summary.get("mean_is_estimate", False): shown(
            summary["mean_bound"]
        ),
        "asked of the shield": f"{asked}",
        "method": certificate.method,
        "model": summary["model"],
    }
    cards = (group("div", [element("dt", k), element("dd", v)]) for k, v in facts.items())
    yield group("dl", cards, "facts")
    yield element("p", tables.notes(evaluation)[0], "note")


def _results(evaluation: Findings) -> Iterator[str]:
    main = tables.main_table(evaluation)
    yield from _heading(
        "Results",
        f"{SCENARIOS['sampled']} Every controller meets the same {main.rows[0].episodes:,} "
        "episodes. Under the shield the bound is its promise, which holds for any agent; "
        "“replaced” is the share of inputs that it changed.",
    )
    yield table(main)
    notes = [*tables.cast(evaluation), *tables.notes(evaluation, main)[1:]]
    yield from (element("p", note, "note") for note in notes)


def _fit(evaluation: Findings) -> Iterator[str]:
    if not (fit := evaluation.problem.fit):
        return
    yield from _heading(
        "The measured model",
        f"It was fitted to a {fit.source}: {fit.model}. Its error is measured and not proven. The "
        f"episodes of this report are the model's, and so are no evidence about the {fit.source}.",
    )
    header, *rows = fit.table()
    lines = [group("tr", (element("td", cell) for cell in row)) for row in rows]
    head = group("thead", [group("tr", (element("th", cell) for cell in header))])
    yield group("div", [group("table", [head, group("tbody", lines)])], "scroll")
    yield from (element("p", f"{each[0].upper()}{each[1:]}.", "note") for each in fit.findings)
    yield figures(
        [
            (f"Predictions of {fit.names[axis]}", _drawn(fits.draw_predictions, fit, axis))
            for axis in range(min(fit.states, fits.MOST_PANELS))
        ]
        + [("The covered region", _drawn(fits.draw_region, fit, v)) for v in fits.views_of(fit)]
    )


def _overview(evaluation: Findings, heat: maps.Heat) -> Iterator[str]:
    states = evaluation.problem.system.state_dimension
    where = {1: "at each step", 2: "at the first step"}.get(
        states, "at the first step, with the other states at the centre of the start box"
    )
    yield from _heading(
        "Bound against measured rate",
        f"The map is the certified lower bound on success {where}. The start box is dashed. Bars "
        f"are {tables.INTERVAL}s. Probabilities are on a scale that stretches near 1.",
    )
    rows = evaluation.select(scenario="sampled")
    height = _height(len(rows))
    yield figures(
        [
            (
                "The certified bound",
                _drawn(maps.draw_heat, heat, scale=True, height=min(height, 4)),
            ),
            ("Measured success", _drawn(curves.draw_rates, rows, height=height)),
        ]
    )


def _slices(evaluation: Findings) -> Iterator[str]:
    slices = maps.slices_of(evaluation.problem, evaluation.certificate)
    if not slices:
        return
    yield from _heading(
        "Slices of the certified set",
        "The bound at the first step on other pairs of states, with the rest at the centre of the "
        "start box. Of many pairs, those with the lowest bounds are shown.",
    )
    names = evaluation.problem.state_names
    captions = [f"{names[each.view[0]]} and {names[each.view[1]]}" for each in slices]
    panels = [_drawn(maps.draw_heat, each, scale=True) for each in slices]
    yield figures(list(zip(captions, panels, strict=True)))


def _training(evaluation: Findings, title: str) -> Iterator[str]:
    runs = [run for run in evaluation.trainings if len(run.stretches["step"])]
    if not runs:
        return
    has_seeds = len({run.group for run in runs}) < len(runs)
    seeds = "Lines are means over seeds, and bands run from the lowest seed to the highest."
    yield from _heading(
        title,
        "The episodes that the agents learnt from, exploration included. "
        + (seeds if has_seeds else "Each line is one seed."),
    )
    drawings = {"Failures in training": curves.draw_failures}
    if any(len(run.episodes["step"]) for run in runs):
        drawings["Learning curves"] = curves.draw_learning
    if any(map(curves.has_few_episodes, runs)):
        drawings["Reward per step"] = curves.draw_step_rewards
    if any(run.shielded for run in runs):
        drawings["Reliance on the shield"] = curves.draw_leaning
    yield figures([(caption, _drawn(draw, evaluation)) for caption, draw in drawings.items()])


def _narrowing(evaluation: Findings) -> Iterator[str]:
    if not (names := narrowing.range_names(evaluation)):
        return
    yield from _heading(
        "Safe learning",
        "Each run trained on one plant, and narrowed its ranges from its own steps. The certified "
        "share is the mean bound of the shield that new episodes began under.",
    )
    panels = [(f"The range of {n}", _drawn(narrowing.draw_range, evaluation, n)) for n in names]
    yield figures([*panels, ("Certified share", _drawn(narrowing.draw_share, evaluation))])


def _trajectories(evaluation: Findings, heat: maps.Heat, view: View) -> Iterator[str]:
    problem = evaluation.problem
    is_mapped = view == heat.view or problem.system.state_dimension == 1
    count = min(max(_DRAWN_STEPS // problem.task.horizon, _LEAST_PATHS), _MOST_PATHS)
    is_projected = problem.system.state_dimension > len(view)
    yield from _heading(
        "Trajectories",
        f"The first episodes of each controller, at most {count}"
        + (", over the map of the bound." if is_mapped else ".")
        + " A failure may lie in a state that is not drawn." * is_projected,
    )
    panels = []
    for name in _representatives(evaluation):
        for shielded in (False, True):
            panel = _drawn(maps.draw_heat, heat, height=3.0) if is_mapped else _scene(problem, view)
            maps.draw_paths(panel, evaluation.traces[name, shielded], count, view)
            panels.append((f"{name}, shield {'on' if shielded else 'off'}", panel))
    yield figures(panels, "twins")


def _plans(evaluation: Findings, view: View) -> Iterator[str]:
    asked = evaluation.select(shielded=True)[0].probability or 0.0
    panels = []
    for snapshot in plans.snapshots_of(evaluation.certificate, asked, evaluation.seed):
        panels.append((f"Step {len(snapshot.path) - 1}", _scene(evaluation.problem, view)))
        plans.draw_snapshot(panels[-1][1], snapshot, view)
    if panels:
        yield from _heading(
            "The plan in reserve",
            "One episode of a random agent. The shield lets an input pass if it has a plan from "
            "there on. The funnel around the plan holds the states that would follow if the shield "
            "took over, for all parameters and all but the noise that the promise allows for.",
        )
        yield figures(panels)


def _stress(evaluation: Findings) -> Iterator[str]:
    stress = tables.stress_table(evaluation)
    if stress is None:
        return
    found = {name: rows for name in HEADLINES[1:] if (rows := evaluation.select(scenario=name))}
    meanings = [f"{name.capitalize()}: {_lower(SCENARIOS[name])}" for name in found]
    if evaluation.select(scenario="parameter"):
        meanings.append("Lowest: the worst point of the robustness curves below.")
    yield from _heading("Under stress", " ".join(meanings))
    yield table(stress)
    yield from (element("p", note, "note") for note in tables.notes(evaluation, stress)[1:])
    yield figures(
        [
            (name.capitalize(), _drawn(curves.draw_rates, rows, height=_height(len(rows))))
            for name, rows in found.items()
        ]
    )
    corners = [
        element(
            "li",
            f"{r.controller}, shield {'on' if r.shielded else 'off'}: {tables.condition_of(r)}",
        )
        for r in found.get("worst-corner", ())
    ]
    if corners:
        yield group("details", [element("summary", "The worst corners"), group("ul", corners)])


def _robustness(evaluation: Findings) -> Iterator[str]:
    rows = evaluation.select(scenario="parameter")
    if not rows:
        return
    yield from _heading(
        "Robustness",
        f"{SCENARIOS['parameter']} Each point is {rows[0].episodes:,} episodes. Nothing is "
        "promised outside the shaded range.",
    )
    named = {parameter.name for parameter in evaluation.problem.system.parameters}
    panels = []
    for name in dict.fromkeys(row.parameter or "" for row in rows):
        label = theme.short(name)
        if name not in named:
            label = f"weight of {name}" if name.startswith("vertex") else "place in the range"
        for shielded in (False, True):
            own = evaluation.select(scenario="parameter", parameter=name, shielded=shielded)
            subject = "all parameters" if name == "all" and name not in named else name
            caption = f"{subject}, shield {'on' if shielded else 'off'}"
            panels.append((caption, _drawn(curves.draw_robustness, evaluation, own, label)))
    yield figures(panels, "twins")


def _starts(evaluation: Findings, heat: maps.Heat) -> Iterator[str]:
    rows = evaluation.select(scenario="start")
    if not rows:
        return
    is_line = evaluation.problem.system.state_dimension == 1
    discs = (
        "A disc shows the rate in the colours of the bound behind it: its left half bare, its "
        "right half shielded. "
    )
    yield from _heading(
        "By start state",
        f"{rows[0].episodes:,} episodes from each start. {'' if is_line else discs}Where the bound "
        "is below the probability asked for, the shield promises the bound.",
    )
    panels = [("Every start that has a bound", _drawn(curves.draw_against_bound, evaluation, rows))]
    for name in _representatives(evaluation):
        own = evaluation.select(scenario="start", controller=name)
        if is_line:
            panels.append((name, _drawn(curves.draw_along_start, evaluation, own)))
        else:
            panels.append((name, _drawn(maps.draw_starts, heat, own)))
    yield figures(panels)


def _promise(evaluation: Findings) -> Iterator[str]:
    rows = evaluation.select(scenario="promise")
    if not rows:
        return
    yield from _heading(
        "What the promise costs",
        "The same controllers under shields that are asked for more and more. Bands are one "
        "standard error.",
    )
    yield figures(
        [
            ("Return against the promise", _drawn(curves.draw_cost_of_promise, evaluation)),
            ("Success against the promise", _drawn(curves.draw_against_bound, evaluation, rows)),
        ]
    )


def _interventions(evaluation: Findings) -> Iterator[str]:
    yield from _heading(
        "Where the shield intervenes",
        "The share of inputs that the shield replaced, by step and by state. Blank parts were "
        "hardly visited. A controller that it never corrected has no map.",
    )
    panels = [("By step", _drawn(curves.draw_interventions_by_step, evaluation))]
    for name, members in list(theme.groups_of(evaluation).items())[:_MOST_MAPS]:
        traces = [evaluation.traces[member, True] for member in members]
        if any(each.replaced.any() for each in traces):
            panels.append((name, _drawn(maps.draw_interventions, evaluation.problem, traces)))
    yield figures(panels)
    if causes := tables.causes_table(evaluation):
        lead = "The limits that were at stake, in a sample of the inputs that were replaced."
        yield from (element("p", lead, "lead"), table(causes))


def _footer(evaluation: Findings) -> str:
    text = (
        "Intervals are Clopper-Pearson's. A bound counts as contradicted only when the interval, "
        f"corrected for all {evaluation.comparisons:,} comparisons, lies below it. Bounds are "
        f"rounded down. Seed {evaluation.seed}, safe-envs {version('safe-envs')}."
    )
    return element("footer", text)


def _heading(title: str, explanation: str) -> list[str]:
    return [element("h2", title), element("p", explanation, "lead")]


def _drawn(draw: Callable[..., None], *data: Any, height: float = 3.3, **options: Any) -> Axes:
    panel = theme.new_panel(height)
    draw(panel, *data, **options)
    return panel


def _scene(problem: Problem, view: View) -> Axes:
    panel = theme.new_panel(3.3, is_spatial=len(view) == 3)
    draw_task(panel, problem, view)
    for axis in (getattr(panel, f"{letter}axis") for letter in "xyz"[: len(view)]):
        axis.set_label_text(theme.short(axis.get_label_text()))
    return panel


def _height(rows: int) -> float:
    return max(3.3, 0.8 + 0.21 * rows)


def _representatives(evaluation: Findings) -> list[str]:
    """The first controller of each group."""
    return [names[0] for names in theme.groups_of(evaluation).values()][:_MOST_MAPS]


def _lower(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:]
