"""Run this package beside other tools, and write the tables and figures of docs/benchmarks.md.

    python benchmarks/run.py [section ...]

All sections take about five hours. They need the `benchmark` extra, and a quiet machine.
"""

import argparse
import re
import warnings

import awkward
import cases
import confidence
import constrained
import curves
import evaluation
import exports
import fields
import fronts
import many_runs
import measurements
import mechanisms
import meshes
import quality
import reliability
import robust
import rules
import scale
import single_level
import speed
import timing
import trust
from threadpoolctl import threadpool_limits

DOCS = cases.ROOT / "docs"
SECTIONS = {
    section.__name__: section
    for section in (
        quality.generated,
        quality.suite,
        single_level.single_level,
        trust.hard_generated,
        trust.hard_suite,
        rules.rules,
        trust.crowds,
        trust.unstated_noise,
        quality.fit_times,
        quality.seeds,
        quality.outputs,
        awkward.noise,
        awkward.heavy_ion,
        awkward.labels,
        awkward.failures,
        evaluation.evaluation,
        evaluation.objective_prior,
        timing.targets,
        timing.every_call,
        timing.growth,
        speed.prediction,
        speed.command_line,
        speed.parallel,
        mechanisms.mechanisms,
        scale.scale,
        scale.agreement,
        many_runs.many_runs,
        many_runs.nuclear_masses,
        many_runs.many_noisy_runs,
        reliability.reliability,
        reliability.adaptive_kriging,
        reliability.two_levels,
        constrained.constrained,
        confidence.confidence,
        robust.robust,
        fronts.fronts,
        measurements.right_codes,
        measurements.biased_codes,
        measurements.faulty_sensors,
        measurements.spot_weld,
        measurements.flyer_plate,
        curves.curves,
        fields.moving_features,
        fields.solver_outputs,
        fields.many_nodes,
        meshes.mesh_studies,
        meshes.mesh_levels,
        exports.export_speed,
        exports.export_fidelity,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()!r}")
    warnings.simplefilter("ignore")  # a fit that did not converge is scored and counted
    page = DOCS / "benchmarks.md"
    for name in names:
        with threadpool_limits(1):
            if (result := SECTIONS[name](DOCS / "images")) is None:
                continue
        print(f"\n{result}", flush=True)
        slot = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        text = re.sub(slot, f"\n{result}\n\n", page.read_text("utf-8"), count=1, flags=re.DOTALL)
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
