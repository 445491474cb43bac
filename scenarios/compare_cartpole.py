"""Five models of a hanging cart-pole, from black box to full physics.

Each is fitted to noisy positions, and tested on a like force and on one that swings the pole much further.
Run it as `python scenarios/compare_cartpole.py [FOLDER]`. It writes report.html there.
"""

import runpy
import sys
from pathlib import Path

import numpy as np

import physid
from physid.comparison import compare
from physid.report.page import write_report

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
    comparison = compare(models, train, test=tests, test_x0=AT_REST)

    print(comparison, f"\n\n{'Test R² of p / a':20}", *(f"{record.name:>22}" for record in tests))
    swings = [np.degrees(np.abs(record["a"] - np.pi).max()) for record in (train, *tests)]
    print(f"{f'swing ({swings[0]:.0f}° in training)':20}", *(f"{swing:21.0f}°" for swing in swings[1:]))
    for name in models:
        records = comparison[name].record_scores.get("test", [{}, {}])
        cells = [" / ".join(f"{score.r2:.4f}" for score in scores.values()) or "failed" for scores in records]
        print(f"{name:20}", *(f"{cell:>22}" for cell in cells))
    write_report(comparison, folder / "report.html", title="Cart-pole, from black box to full physics")
    print(f"\nWrote report.html to {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/compare_cartpole"))
