"""Every public call and command, as a row of `timing.py`. Any release can run them."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from workload import Workload

import bayes_arcokrig as bac

_PATHS, _LOOP = 200, 500
# Any fit has these, even one of a single output.
_TWO_AIMS = {0: "minimize", "max": "maximize"}


class Call(NamedTuple):
    """`run` is timed. It gets the workload, and what `given` makes of that and of a new fit."""

    run: Callable[[Workload, Any], object]
    given: Callable[[Workload, Any], Any] = lambda _, fit: fit


def fitted(work: Workload) -> bac.Fit:
    return bac.fit(work.levels, seed=0, progress=False, **work.options)


def _used(work: Workload, fit: bac.Fit) -> bac.Fit:
    """The fit after its first prediction, which picks and factorises its draws."""
    fit.predict(work.x[:1]).interval()
    return fit


def _saved(work: Workload, fit: bac.Fit) -> str:
    fit.save(path := work.folder / "fit.nc")
    return str(path)


def _model(work: Workload, _: object = None) -> bac.Cokriging:
    return bac.Cokriging(work.levels, **work.options)


def _conditioned(work: Workload, _: object) -> bac.Fit:
    model = bac.Cokriging(work.levels, kernel="matern52", nugget=False, **work.options)
    return model.condition(np.ones((len(work.levels), len(work.inputs))))


def _propagated(work: Workload, fit: bac.Fit, output: Any = None) -> Any:
    return fit.propagate(work.random_inputs, output=output, seed=0)


def _of_one_output(work: Workload, fit: bac.Fit) -> Any:
    return _propagated(work, fit, 0)


def _calibrated(work: Workload, fit: bac.Fit) -> Any:
    options = {"priors": work.priors, "x": work.known, "seed": 0, "progress": False}
    return fit.calibrate(work.measured, work.noise, **options)


def _mesh_results(work: Workload) -> tuple[np.ndarray, np.ndarray]:
    sizes = 0.5 ** np.arange(4)
    return sizes, np.array([work.code(work.x[:1], h)[0] for h in sizes])


def _mesh_limit(work: Workload, _: object) -> Any:
    return bac.mesh_limit(*_mesh_results(work))


def _front(_: Workload, fit: bac.Fit) -> Any:
    return fit.pareto(_TWO_AIMS)


def _suggest(goal: Any, **options: Any) -> Call:
    return Call(lambda w, fit: fit.suggest(4, cost=w.mesh**-2, goal=goal, seed=0, **options))


def _update(work: Workload, fit: bac.Fit) -> bac.Fit:
    return fit.update([(work.x[:4], work.code(work.x[:4], h)) for h in work.mesh])


def _study(work: Workload, _: object) -> bac.Fit:
    """Its first design is the workload's, and a fifth as much again is suggested."""
    codes = [lambda p, h=h: work.code(np.array([[*p.values()]]), h)[0] for h in work.mesh]
    cost, inputs = work.mesh**-2, dict.fromkeys(work.inputs, (0, 1))
    options = {"sizes": work.size.runs, "seed": 0, "report": False, "progress": False}
    with tempfile.TemporaryDirectory() as folder:
        budget = 1.2 * cost @ work.size.runs
        return bac.study(codes, inputs, cost=cost, budget=budget, folder=folder, **options)


def _regressor(work: Workload, _: object) -> object:
    return bac.sklearn.CokrigingRegressor().fit(*work.levels[-1]).predict(work.x, return_std=True)


def _page(given: Callable[[Workload, Any], Any]) -> Call:
    return Call(lambda _, result: bac.report.render(result), given)


def _plot(name: str, given: Callable[[Workload, Any], tuple[Any, ...]], **options: Any) -> Call:
    """It counts the drawing too."""

    def run(_: Workload, arguments: tuple[Any, ...]) -> None:
        import matplotlib.pyplot as plt

        getattr(bac.plots, name)(*arguments, **options)
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()

    return Call(run, given)


def _predicted(work: Workload, fit: bac.Fit) -> tuple[Any, np.ndarray]:
    return fit.predict(work.few), work.y[: len(work.few)]


def _one_curve(work: Workload, fit: bac.Fit) -> tuple[Any, np.ndarray]:
    return fit.predict(work.x[:1]), work.y[:1]


def _field(work: Workload, _: object) -> Any:
    """The prediction of a field of 2,500 nodes, whose height is the workload's first output."""
    nodes = np.indices([50, 50]).reshape(2, -1).T / 49
    heights = [np.reshape(np.asarray(y), (len(y), -1))[:, :1] for _, y in work.levels]
    levels = [
        (x, y * np.cos(nodes @ [1, 2] + y / 9))
        for (x, _), y in zip(work.levels, heights, strict=True)
    ]
    return bac.fit(levels, along=nodes, seed=0, progress=False).predict(work.x[:1])


def _field_file(work: Workload, _: object) -> Path:
    bac.write_field(_field(work, _), file := work.folder / "field.vtu")
    return file


CALLS = {
    "nested_design": Call(
        lambda w, _: bac.nested_design([(0, 1)] * len(w.inputs), w.size.runs, seed=0)
    ),
    "read_levels": Call(
        lambda w, files: bac.read_levels(files, target=w.outputs), lambda w, _: w.level_tables()
    ),
    "optimize": Call(lambda _, model: model.optimize(seed=0), _model),
    "condition": Call(_conditioned),
    "update": Call(_update),
    "runs": Call(lambda _, fit: fit.runs),
    "study": Call(_study),
    "sklearn": Call(_regressor),
    "save": Call(_saved),
    "load": Call(lambda _, path: bac.load(path), _saved),
    **{
        f"export{suffix}": Call(lambda w, fit, to=suffix: fit.export(w.folder / f"model{to}"))
        for suffix in (".c", ".fmu", ".onnx", ".xlsx")
    },
    "draws": Call(lambda _, fit: fit.draws),
    "summary": Call(lambda _, fit: (fit.summary(), repr(fit))),
    "posterior": Call(lambda _, fit: fit.posterior(output=0)),
    "to_arviz": Call(lambda w, fit: fit.to_arviz(loo=True, prior=True, x=w.x[:10])),
    "first-interval": Call(_used),
    "mean": Call(lambda w, fit: fit.predict(w.x).mean, _used),
    "intervals": Call(lambda w, fit: fit.predict(w.x).interval(), _used),
    "std": Call(lambda w, fit: fit.predict(w.x).std, _used),
    "cdf": Call(lambda w, fit: fit.predict(w.x).cdf(w.y), _used),
    "band": Call(lambda w, fit: fit.predict(w.few).band(), _used),
    "to_frame": Call(lambda w, fit: fit.predict(w.x).to_frame(), _used),
    "score": Call(lambda w, fit: bac.score(fit.predict(w.x), w.y), _used),
    "gradient": Call(lambda w, fit: fit.predict(w.x).gradient, _used),
    "gradient_std": Call(lambda w, fit: fit.predict(w.few).gradient_std, _used),
    "var_gradient": Call(lambda w, fit: fit.predict(w.few).var_gradient, _used),
    "mean-loop": Call(lambda w, fit: [fit.predict(x[None]).mean for x in w.x[:_LOOP]], _used),
    "gradient-loop": Call(lambda w, fit: [fit.predict(x[None]).gradient for x in w.x[:10]], _used),
    "simulate": Call(lambda w, fit: fit.simulate(w.few, _PATHS, seed=0), _used),
    "paths": Call(lambda w, fit: fit.paths(_PATHS, seed=0)(w.x), _used),
    "loo": Call(lambda _, fit: fit.loo().interval()),
    "compare": Call(lambda _, fit: fit.compare()),
    "sensitivity": Call(lambda _, fit: fit.sensitivity(seed=0)),
    "suggest": _suggest("variance"),
    "suggest-minimize": _suggest("minimize", output=0),
    "suggest-threshold": _suggest("threshold", output=0, above=2.0),
    "optimum": Call(lambda _, fit: fit.optimum("minimize", output=0)),
    "optimum-scatter": Call(
        lambda _, fit: fit.optimum("minimize", output=0, scatter={0: (-0.05, 0.05)})
    ),
    "pareto": Call(_front),
    "suggest-front": _suggest(_TWO_AIMS),
    "propagate": Call(lambda w, fit: _propagated(w, fit).summary()),
    "propagate-mean": Call(lambda w, fit: _propagated(w, fit).mean),
    "propagate-peak": Call(lambda w, fit: _propagated(w, fit, "max").mean),
    "fit-field": Call(_field),
    "write_field": Call(lambda w, field: bac.write_field(field, w.folder / "field.vtu"), _field),
    "read_field": Call(lambda _, file: bac.read_field(file, "mean"), _field_file),
    "propagate-rare": Call(lambda w, fit: _of_one_output(w, fit).probability(below=1.0)),
    "calibrate": Call(_calibrated),
    "calibrate-predict": Call(
        lambda w, result: result.predict(w.few[:, len(w.priors) :]).interval(), _calibrated
    ),
    "limit": Call(lambda w, fit: fit.limit(w.few, w.mesh, order=2).interval(), _used),
    "mesh_limit": Call(_mesh_limit),
    "report": _page(lambda _, fit: fit),
    "report-propagation": _page(_propagated),
    "report-calibration": _page(_calibrated),
    "report-front": _page(_front),
    "report-limit": _page(_mesh_limit),
    **{
        f"plots.{name}": _plot(name, given, **options)
        for names, given, options in [
            ("bands", lambda _, fit: (fit, 0), {"output": 0}),
            ("surface", lambda _, fit: (fit, [0, 1]), {"output": 0}),
            ("ranges diagnostics", lambda _, fit: (fit,), {"output": 0}),
            ("parity calibration", _predicted, {"output": 0}),
            ("curve", _one_curve, {}),
            ("field", lambda w, fit: (_field(w, fit),), {}),
            ("curve_errors", _predicted, {}),
            ("sobol", lambda _, fit: (fit.sensitivity(seed=0, output=0),), {}),
            ("distribution exceedance", lambda w, fit: (_of_one_output(w, fit),), {}),
            ("posterior pairs", lambda w, fit: (_calibrated(w, fit),), {}),
            ("measurements", lambda w, fit: (_calibrated(w, fit),), {"output": 0}),
            ("pareto", lambda w, fit: (_front(w, fit),), {}),
            ("limit", lambda w, fit: (_mesh_limit(w, fit),), {"output": 0}),
        ]
        for name in names.split()
    },
}


def _each(flag: str, names: list[str], value: str) -> list[str]:
    return [f"--{flag}={name}={value}" for name in names]


def _listed(values: Any) -> str:
    return ",".join(map(str, values))


def _fit_command(work: Workload, _: object) -> list[str]:
    options = [f"--target={_listed(work.outputs)}", f"--out={work.folder}", "--seed=0"]
    return ["fit", *work.level_tables(), *options]


def _limit_command(work: Workload, _: object) -> list[str]:
    sizes, results = _mesh_results(work)
    table = work.table("meshes", sizes[:, None], results)
    return ["limit", table, f"--mesh={work.inputs[-1]}", f"--target={_listed(work.outputs)}"]


def _study_command(work: Workload, _: object) -> list[str]:
    from bayes_arcokrig.examples import write_example

    config = write_example("study", folder := Path(tempfile.mkdtemp(dir=work.folder)))[0]
    return ["study", str(config), f"--out={folder / 'out'}"]


def _on_the_fit(name: str, more: Callable[[Workload], list[str]]) -> Callable[..., list[str]]:
    def arguments(work: Workload, fit: bac.Fit) -> list[str]:
        work.outputs = list(fit.transforms)  # as the fit names them
        return [name, _saved(work, fit), *more(work)]

    return arguments


# The arguments of each command, from the workload and a fit.
COMMANDS: dict[str, Callable[[Workload, Any], list[str]]] = {
    "cli.help": lambda w, _: ["--help"],
    "cli.example": lambda w, _: ["example", "borehole", f"--out={w.folder}"],
    "cli.design": lambda w, _: [
        "design",
        f"--sizes={_listed(w.size.runs)}",
        *_each("bounds", w.inputs, "0:1"),
    ],
    "cli.fit": _fit_command,
    "cli.study": _study_command,
    "cli.limit": _limit_command,
    **{
        f"cli.{name}": _on_the_fit(name, more)
        for name, more in {
            "predict": lambda w: [w.table("points", w.few, w.y[: len(w.few)])],
            "score": lambda w: [w.table("points", w.few, w.y[: len(w.few)])],
            "suggest": lambda w: [f"--cost={_listed(w.mesh**-2)}", "--seed=0"],
            "export": lambda w: [str(w.folder / "model.c")],
            "optimum": lambda w: [f"--minimize={w.outputs[0]}"],
            "propagate": lambda w: [*_each("input", w.inputs, "normal:0.5,0.1"), "--seed=0"],
            "calibrate": lambda w: [
                w.table("measured", w.known, w.measured),
                *_each("prior", w.inputs[: len(w.priors)], "0:1"),
                f"--noise={w.noise}",
                "--seed=0",
            ],
        }.items()
    },
}


def warm_up(draws: bool) -> None:
    """Import and load what a first call would, with the libraries that draw if any row does."""
    x = np.linspace(0, 1, 9)
    fit = bac.fit([(x, np.sin(6 * x))], seed=0, progress=False)
    fit.predict(x).interval()
    if draws:
        bac.report.render(fit)
        import matplotlib.pyplot  # noqa: F401

        with suppress(ImportError):
            import sklearn.base  # noqa: F401
