"""What each command does: a thin layer over the Python function of the same name."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import click

import torchtrg
from torchtrg import scheme_table, studies
from torchtrg.cli import display
from torchtrg.cli.display import progress_bar, show_results, show_table
from torchtrg.cli.messages import say
from torchtrg.diagnostics import report
from torchtrg.measure.accuracy.notation import with_bar
from torchtrg.measure.observables import Observables
from torchtrg.models import Model
from torchtrg.runtime.leader import is_leader
from torchtrg.schemes.protocol import Iteration
from torchtrg.selftest import machine, outcomes, speeds
from torchtrg.studies import Results, Study, catalog, values
from torchtrg.studies.catalog import NO_TRUNCATOR
from torchtrg.studies.compare import reference_name
from torchtrg.studies.evaluate import Interrupted, evaluate
from torchtrg.studies.figures.layout import save_figure
from torchtrg.studies.files.results import Row, cell, is_json, to_csv, written
from torchtrg.studies.files.suffixes import check_results_name, figure_paths
from torchtrg.studies.files.versions import outdated_rows
from torchtrg.studies.plots import plot_errors
from torchtrg.studies.ranks import joined
from torchtrg.studies.study import Point
from torchtrg.studies.study_file import read_study_file
from torchtrg.studies.text import key, write_atomically
from torchtrg.studies.uncertainty import why_no_bars

Settings = dict[str, Any]
_SOME_FAILED = 3
_MOST_MESSAGES = 10
_OF_A_PLANE = ["velocity", "central_charge"]
_TARGET, _SIZE = {"rtol", "max_seconds"}, {"bond_dim", "d", "chi"}
# Options, and the settings of a study file that they take the place of.
_EXCLUDED = [
    ({"beta", "temperature"}, {"beta", "temperature", "t"}),
    (_TARGET, _SIZE),
    ({"bond_dim"}, _TARGET | _SIZE),
]


def run(as_json: bool, record: bool, **options: Any) -> None:
    model, settings = _merged({}, one_lattice=True, **options)
    if not settings.keys() & _TARGET:  # a single run saves no checkpoint
        settings.setdefault("method", "backprop")
    study, point = _only_point(Study(model, **settings))
    if not as_json:
        say(f"{display.described(study, point)}\n")
    _name_a_better_scheme(study)
    together = study.target is None
    try:
        with joined(study.device) as ranks, ranks.in_step(together), progress_bar("running") as bar:
            found = evaluate(study, point, distributed=together, progress=bar)
    except Interrupted as best:
        _show_run(study, *best.args, as_json=as_json, record=record)
        raise
    _show_run(study, *found, as_json=as_json, record=record)


def _show_run(study: Study, row: Row, run: Observables, *, as_json: bool, record: bool) -> None:
    if as_json:
        steps = [
            dataclasses.asdict(s) | ({"cramped": s.cramped} if isinstance(s, Iteration) else {})
            for s in run.record
        ]
        say(json.dumps(row | {"record": steps}, default=repr))
    else:
        chosen = [n for n in study.inputs if n not in study.identifying and row[n] != NO_TRUNCATOR]
        figures = [*chosen, "checked_by", "converged"] if chosen else ["discarded"]
        names = [*study.observables, *figures, "seconds"]
        show_table(["name", "value"], ([name, written(row, name)] for name in names))
        if record:
            say(f"\n{run.record}")
        if study.target is not None and (cut := _fixed_cut(study)):
            say(f"The error bars are those of the model as cut by {cut}.")
    if row["message"]:
        say(f"Warning: {row['message']}", err=True)


def _name_a_better_scheme(study: Study) -> None:
    """Blocking is the default, but a scheme for infinite lattices has far more digits there."""
    if study.scheme_is_fixed or study.target is not None:
        return
    shape = study.axes["shape"][0]
    if scheme_table.preferred(shape)[0].lead(2).traits(shape).pure_state:
        best = study.best_scheme()
        if scheme_table.class_of(best)(2).traits(shape).pure_state:
            say(f"Note: --scheme auto would take {best}, which is far more exact here", err=True)


def _fixed_cut(study: Study) -> str:
    model = study.problem(next(iter(study))).input
    return model.fixed_cut() if isinstance(model, Model) else ""


def scan(as_json: bool, share: str, recompute: bool, **options: Any) -> None:
    study = make_study({}, **options)
    by_temperature = study.by_temperature
    _name_a_better_scheme(study)
    with progress_bar("scanning") as progress:
        results = studies.scan(study, share=share, recompute=recompute, progress=progress)
    if as_json:
        say(results.to_json())
    elif study.target is not None:
        show_results(
            results,
            [*results.observables, "scheme", "bond_dim", "converged", "seconds"],
            by_temperature,
        )
    elif len(study.bond_dims) > 1:
        _show_estimates(results, by_temperature)
    else:
        show_results(results, [*results.observables, "discarded", "seconds"], by_temperature)
    _report_trouble(results)


def estimate(results: Path, out: Path | None, as_json: bool, scheme: str | None) -> None:
    found = studies.read_results(results, scheme=scheme)
    if out is not None:
        _check_is_new(out)
        studies.estimate(found).save(out)
    if as_json:
        say(studies.estimate(found).to_json())
        _report_missing_bars(found)
    else:
        _show_estimates(found)
    _report_messages(found)
    report(outdated_rows(found.rows))


def plot(
    results: tuple[Path, ...], out: Path | None, scheme: str | None, log: str | None, **axes: Any
) -> None:
    found = [studies.read_results(path, scheme=scheme) for path in results]
    paths = figure_paths(out := out or results[0].with_suffix(""))
    labels = [path.stem for path in results] if len(results) > 1 else None
    studies.plot(found, out, log=log or "", labels=labels, **axes)
    say("\n".join(map(str, paths)))


def compare(as_json: bool, figure: Path, recompute: bool, **options: Any) -> None:
    figure_paths(figure)
    fallback = {"method": "backprop", "observables": "ln_z"}
    model, settings = _merged(fallback, **options)
    usual = Study(model, **settings).bond_dims[0]
    sizes = sorted({math.ceil(usual * quarter / 4) for quarter in (1, 2, 3, 4)})
    study = Study(model, **{"bond_dim": sizes} | settings)
    with progress_bar("comparing") as progress:
        results = studies.compare(study, recompute=recompute, progress=progress)
    if as_json:
        say(results.to_json())
    else:
        show_results(results, [*_each_with(results, "error"), "seconds"])
        for name in results.observables:
            say(f"The errors of {name} are relative to {reference_name(results, name)}.")
    if is_leader() and len(results.failed) < len(results.rows):
        say("Wrote " + " and ".join(map(str, plot_errors(results, figure))), err=True)
    _report_trouble(results)


def critical(
    as_json: bool, between: str, coupling: str, dim: int, width: float, **options: Any
) -> None:
    ends = [values.real(end) for end in between.replace(",", ":").split(":")]
    if len(ends) != 2:
        raise ValueError(f"--between takes LOW:HIGH, not {between!r}")
    coupling = coupling.lower() if coupling.lower() in ("beta", "mu", "h") else coupling
    options |= {coupling: ends[0], "shape": [[math.inf] * dim], "observables": "ln_z"}
    study, point = _one_point({}, **options)
    problem, (low, high) = study.problem(point, distributed=True), ends
    with joined(study.device) as ranks, ranks.in_step(), progress_bar("searching") as bar:
        found = torchtrg.critical(
            problem.model, problem.scheme, (low, high), coupling=coupling, width=width, progress=bar
        )
    if as_json:
        document = {"coupling": coupling, "value": found.value} | dataclasses.asdict(found)
        say(json.dumps({name: _for_json(x) for name, x in document.items()}))
    else:
        where = f"{coupling}_c = {with_bar(found.value, found.uncertainty)}"
        say(f"{where}{', a BKT transition' * found.is_bkt}, at D = {study.bond_dims[0]}")
        if not found.is_bkt:
            say(f"At this D, bisection gives {found.low:.10g} < {coupling}_c < {found.high:.10g}.")


def correlator(
    as_json: bool, distances: str, direction: int, out: Path | None, **options: Any
) -> None:
    if out is not None:
        _check_is_new(out)
    steps: list[Any] = list(map(values.whole_if_possible, values.whole_ranges(distances)))
    able = scheme_table.having("spin_impurities")
    shape = values.shape(options["shape"] or [math.inf] * (options["dim"] or 2))
    fallback = {"scheme": max(able, key=lambda name: scheme_table.takes(name, shape))}
    study, point = _one_point(fallback, one_lattice=True, observables="ln_z", **options)
    problem = study.problem(point)
    with progress_bar("running") as bar:
        arguments = problem.input, problem.scheme, problem.shape
        found = torchtrg.correlator(*arguments, steps, direction=direction, progress=bar).tolist()
    document = {"direction": direction, "distances": steps, "correlator": found}
    if out is not None and is_leader():
        rows = [{"distance": n, "correlator": x} for n, x in zip(steps, found, strict=True)]
        text = json.dumps(document, default=repr) + "\n"
        write_atomically(
            out, (text if is_json(out) else to_csv(list(rows[0]), rows, True)).encode()
        )
    if as_json:
        say(json.dumps(document, default=repr))
    else:
        say(f"{display.described(study, point)}\n")
        cells = (cell("correlator", value) for value in found)
        show_table(["distance", "correlator"], zip(map(str, steps), cells, strict=True))


def spectrum(
    as_json: bool,
    size: int,
    dim: int,
    levels: int,
    twist: str | None,
    figure: Path | None,
    **options: Any,
) -> None:
    if figure is not None:
        figure_paths(figure)
    angles = None if twist is None else [values.real(a) for a in twist.split(",")]
    study, point = _one_point({}, shape=[[size] * dim], observables="ln_z", **options)
    problem = study.problem(point)
    found = torchtrg.spectrum(problem.input, problem.scheme, size, twist=angles)
    columns = {name: getattr(found, name)[:levels].tolist() for name in found.columns}
    figures, notes = {}, list[str]()
    for name in ["mass_gap", "correlation_length", "gu_wen", *_OF_A_PLANE * (dim == 2)]:
        try:
            figures[name] = getattr(found, name).item()
        except ArithmeticError as error:
            notes = notes or [f"There is no {name}: {error}."]  # the others fail for that reason
    if as_json:
        listed = {name: list(map(_for_json, column)) for name, column in columns.items()}
        say(json.dumps({"size": size} | listed | figures))
    else:
        say(f"{display.described(study, point)}\n")
        show_table(*found.written(levels))
        if dim == 2:
            notes.append("The scaling dimensions and the central charge hold at a critical point.")
        say("\n".join(["", *(f"{name} = {x:.6f}" for name, x in figures.items()), *notes]))
    if figure is not None:
        paths = save_figure(studies.plot_spectrum(found, levels), figure)
        say("Wrote " + " and ".join(map(str, paths)), err=True)


def _for_json(value: Any) -> Any:
    """JSON has no inf or nan."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def models(name: str | None) -> None:
    sources = catalog.find_sources(name) if name else map(catalog.find_source, catalog.MODELS)
    say("\n\n".join(map(display.model_page, sources)))


def selftest(device: str) -> None:
    place = catalog.find_device(device)
    say("".join(f"{name:10}{value}\n" for name, value in machine(place).items()))
    say(f"{'':8}{'case':28}{'against':16}{'allowed':9}error")
    failures = 0
    for case in outcomes(place):
        error = case.error if isinstance(case.error, str) else f"{case.error:.0e}"
        verdict = "ok" if case.passed else "FAILED"
        say(f"{verdict:8}{case.name:28}{case.against:16}{case.tolerance:<9.0e}{error}")
        failures += not case.passed
    if failures:
        raise RuntimeError(f"{failures} checks failed; do not trust {place}, and report the above")
    say("".join(f"\n{name:26}{value}" for name, value in speeds(place).items()))
    say(f"\nAll checks passed on {place}.")


def make_study(fallback: Settings, **options: Any) -> Study:
    model, settings = _merged(fallback, **options)
    return Study(model, **settings)


def _merged(
    fallback: Settings, model: str, extra: tuple[str, ...], one_lattice: bool = False, **given: Any
) -> tuple[str, Settings]:
    """The model and its settings. Options override a study file, which overrides `fallback`."""
    given = {name: value for name, value in given.items() if value is not None}
    if (sides := given.pop("size", None)) is not None:
        if "shape" in given:
            raise ValueError("-L and --shape are both given; leave one of them out")
        dim = given.pop("dim", 2)
        if any(len(side) > 1 for side in values.listed(sides, values.shape)):
            raise ValueError(f"-L takes one side, not {sides}; give a whole lattice as --shape")
        given["shape"] = [side * dim for side in values.listed(sides, values.shape)]
    elif given.pop("dim", None) is not None:
        raise ValueError("--dim goes with -L; a shape has its dimensions, as in 16x16x16")
    for pair in extra:
        name, equals, value = pair.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {pair!r}")
        if any(key(name) == key(other) for other in given):
            say(f"Note: {name.strip()} is given twice; taking {value}", err=True)
        given = {other: old for other, old in given.items() if key(other) != key(name)}
        given[name.strip()] = value
    settings = fallback
    if model.lower().endswith(".toml"):
        settings = fallback | read_study_file(Path(model))
        model = settings.pop("model")
        settings = _without_excluded(settings, given, model)
    if "chi" in given:
        entry = scheme_table.SCHEMES.get(key(given.get("scheme", settings.get("scheme"))))
        meant = entry.chi if entry else "bond_dim"
        if meant in given:
            raise ValueError(f"--chi is --{meant.replace('_', '-')} here; give one of them")
        given[meant] = given.pop("chi")
    if isinstance(text := given.get("shape"), str) and values.is_sides(text):
        if one_lattice:
            given["shape"] = [values.shape(text)]
        elif len(chains := values.shapes(text)) > 1:
            lattice = text.replace(",", "x")
            say(f"Note: {text} is {len(chains)} chains; for one lattice write {lattice}", err=True)
    return model, settings | given


def _without_excluded(settings: Settings, given: Settings, model: Any) -> Settings:
    excluded = {name for options, names in _EXCLUDED if given.keys() & options for name in names}
    # A model may have a coupling of its own that is called T or D.
    own = {key(name) for source in catalog.find_sources(model) for name in source.defaults}
    return {n: x for n, x in settings.items() if key(n) not in excluded - (own - {"beta"})}


def _one_point(fallback: Settings, **options: Any) -> tuple[Study, Point]:
    """`make_study`, for a command that computes a single point; and that point."""
    return _only_point(make_study(fallback, **options))


def _only_point(study: Study) -> tuple[Study, Point]:
    if len(study) > 1:
        raise ValueError(
            f"these values make {len(study)} points; give one of each, or use `torchtrg scan`"
        )
    return study, next(iter(study))


def _check_is_new(out: Path) -> None:
    if out.exists():
        raise ValueError(f"{out} exists; choose another name, or delete it first")
    if not out.parent.is_dir():
        raise ValueError(f"the folder {out.parent} does not exist; create it first")
    check_results_name(out)


def _each_with(results: Results, suffix: str) -> list[str]:
    return [column for name in results.observables for column in (name, f"{name}_{suffix}")]


def _show_estimates(results: Results, by_temperature: bool = False) -> None:
    show_results(studies.estimate(results), _each_with(results, "uncertainty"), by_temperature)
    _report_missing_bars(results)


def _report_missing_bars(results: Results) -> None:
    for reason in why_no_bars(results):
        say(f"Note: {reason}", err=True)


def _report_messages(results: Results) -> None:
    warned = [row for row in results.rows if row["message"] and row["status"] == "ok"]
    noted = results.failed + warned
    for row in noted[:_MOST_MESSAGES]:
        kind = "Failed" if row["status"] == "failed" else "Warning"
        point = " ".join(f"{name}={row[name]}" for name in results.inputs)
        say(f"{kind} at {point}: {row['message']}", err=True)
    if len(noted) > _MOST_MESSAGES:
        say(f"... and {len(noted) - _MOST_MESSAGES:,} more, in the column `message`", err=True)


def _report_trouble(results: Results) -> None:
    _report_messages(results)
    if results.failed:
        say(f"{len(results.failed)} of {len(results.rows)} points failed.", err=True)
        click.get_current_context().exit(_SOME_FAILED)
