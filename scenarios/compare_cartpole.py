"""Five models of a hanging cart-pole, from black box to full physics.

Each is fitted to noisy positions, and tested on a like force and on one that swings the pole much further.
Run it as `python scenarios/compare_cartpole.py [FOLDER]`. It writes report.html and compare_cartpole.png there.
"""

import runpy
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import physid
from physid.report import write_report

CARTPOLE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "models" / "cartpole.py"))
UNITS = {"F": "N", "p": "m", "a": "rad"}
AT_REST = {"p": 0, "p'": 0, "a": np.pi, "a'": 0}


def experiment(name, seconds, newtons, noise, rng):
    time = np.arange(0, seconds, 0.02)
    drive = {"F": physid.excitation("noise", time, rng, std=newtons, bandwidth=5)}
    run = CARTPOLE["truth"]().simulate(physid.Data(drive, time=time))
    outputs = {signal: run[signal] + size * rng.normal(size=len(time)) for signal, size in noise.items()}
    return physid.Data(drive | outputs, time=time, units=UNITS, time_unit="s", name=name)


def unknown_friction():
    """The rigid-body equations, with a net of each velocity for the friction."""
    known = CARTPOLE["physics"]()
    return physid.Model(
        known.equations.replace("b * p'", "rail(p')").replace("c * a'", "joint(a')"),
        **CARTPOLE["SIGNALS"],
        params={name: known.params[name] for name in ("M", "m", "l")},
        nets={"rail": {"hidden": [4]}, "joint": {"hidden": [4]}},
        constants={"g": 9.81},
    )


def picture(entries, tests):
    """The pole's angle from hanging, true and simulated, for each model and test."""
    figure = Figure(figsize=(9.5, 7), layout="constrained")
    panels = figure.subplots(len(entries), len(tests), sharex=True, sharey="col")
    for row, entry in zip(panels, entries, strict=True):
        for axes, record, run in zip(row, tests, entry.simulations.get("test", [None, None]), strict=True):
            axes.plot(record.time, np.degrees(record["a"] - np.pi), color="#b4bcc4", linewidth=3, label="true")
            axes.set_ylim(1.4 * np.degrees(np.abs(record["a"] - np.pi).max()) * np.array([-1, 1]))
            if run is not None:
                axes.plot(run.time, np.degrees(run["a"] - np.pi), color="#1763b8", linewidth=1, label="simulated")
            axes.set_title(f"{entry.name}, {record.name}", fontsize=10, loc="left")
            axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("time (s)", fontsize=10)
    figure.supylabel("angle from hanging (°)", fontsize=10)
    figure.legend(handles=panels[-1, 0].lines, loc="outside upper right", ncols=2, frameon=False)
    return figure


def main(folder):
    rng, exact = np.random.default_rng(0), {"p": 0, "a": 0}
    train = experiment("noisy", 60, 1, {"p": 0.02, "a": 0.01}, rng)
    tests = [experiment("like force", 10, 1, exact, rng), experiment("3 times stronger", 10, 3, exact, rng)]
    models = {
        "linear black box": physid.structures.linear(**CARTPOLE["SIGNALS"], states=4),
        "neural black box": physid.structures.integral(**CARTPOLE["SIGNALS"], states=4, hidden=8),
        "chains and a net": CARTPOLE["chains"](),
        "nets for friction": unknown_friction(),
        "full physics": CARTPOLE["physics"](),
    }
    comparison = physid.compare(models, train, test=tests, test_x0=AT_REST)

    print(comparison, f"\n\n{'Test R² of p / a':20}", *(f"{record.name:>22}" for record in tests))
    swings = [np.degrees(np.abs(record["a"] - np.pi).max()) for record in (train, *tests)]
    print(f"{f'swing ({swings[0]:.0f}° in training)':20}", *(f"{swing:21.0f}°" for swing in swings[1:]))
    for name in models:
        records = comparison[name].record_scores.get("test", [{}, {}])
        cells = [" / ".join(f"{score.r2:.4f}" for score in scores.values()) or "failed" for scores in records]
        print(f"{name:20}", *(f"{cell:>22}" for cell in cells))
    write_report(comparison, folder / "report.html", title="Cart-pole, from black box to full physics")
    picture([comparison[name] for name in models], tests).savefig(folder / "compare_cartpole.png", dpi=150)
    print(f"\nWrote report.html and compare_cartpole.png to {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/compare_cartpole"))
