"""Five models of an RLC circuit whose inductor saturates, from black box to full physics.

Each is fitted to one noisy record, and tested on a like input and on one three times as strong.
Run it as `python scenarios/compare_rlc.py [FOLDER]`. It writes report.html and compare_rlc.png there.
"""

import runpy
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import physid
from physid.comparison import relative_error
from physid.report import write_report

RLC = runpy.run_path(str(Path(__file__).resolve().parents[1] / "models" / "rlc.py"))
TIME = 5e-7 * np.arange(4000)
UNITS = {"u": "V", "v": "V", "i": "A"}
BLUE, ORANGE = "#1763b8", "#c2562b"


def experiment(name, volts, noise, rng):
    drive = {"u": physid.excitation("noise", TIME, rng, std=volts, bandwidth=150e3)}
    run = RLC["truth"]().simulate(physid.Data(drive, time=TIME))
    outputs = {signal: run[signal] + size * rng.normal(size=len(TIME)) for signal, size in noise.items()}
    return physid.Data(drive | outputs, time=TIME, units=UNITS, time_unit="s", name=name)


def errors_of(entry):
    """For each test record, the error in % of the outputs' standard deviations; infinite if the model diverged."""
    return [100 * relative_error(scores) for scores in entry.record_scores.get("test", [{}, {}])]


def picture(grey, errors):
    """What the net learned beside the true law, and the errors of all models."""
    figure = Figure(figsize=(9.5, 3.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    current = np.linspace(grey.states["i"].min(), grey.states["i"].max(), 400)
    law = 50 * (0.9 * (np.arctan(-5 * (np.abs(current) - 5)) / np.pi + 0.5) + 0.1)
    left.plot(current, law, color="#b4bcc4", linewidth=4, label="true law")
    left.plot(current, 1e6 * grey.model.nets["L"](current[:, None]), color=BLUE, label="net")
    left.set(title="The inductance, learned from noisy data", xlabel="current i (A)", ylabel="L(i) (µH)", ylim=0)
    rows, (inside, outside) = np.arange(len(errors)), np.transpose(list(errors.values()))
    for shift, values, colour, label in (
        (-0.2, inside, BLUE, "like input"),
        (0.2, outside, ORANGE, "3 times stronger"),
    ):
        bars = right.barh(rows + shift, np.minimum(values, 100), 0.38, color=colour, label=label)
        right.bar_label(bars, [f"{value:.1f}" if value < 100 else "> 100" for value in values], padding=3, fontsize=9)
    right.set(title="Simulation error on fresh inputs", xlabel="% of the outputs' standard deviation")
    right.set(yticks=rows, yticklabels=list(errors), ylim=(len(errors) - 0.5, -0.5), xmargin=0.12)
    for axes, place in ((left, "upper right"), (right, "lower right")):
        axes.spines[["top", "right"]].set_visible(False)
        axes.title.set_fontsize(11)
        axes.legend(frameon=False, loc=place, fontsize=9)
    return figure


def main(folder):
    rng, exact = np.random.default_rng(0), {"v": 0, "i": 0}
    train = experiment("noisy", 80, {"v": 10, "i": 1}, rng)
    tests = [experiment("like input", 80, exact, rng), experiment("3 times stronger", 240, exact, rng)]
    models = {
        "linear black box": physid.structures.linear(**RLC["SIGNALS"]),
        "neural black box": physid.structures.fully_observed(**RLC["SIGNALS"]),
        "circuit, constant L": RLC["constant"](),
        "circuit, net for L": RLC["saturating"](),
        "circuit, right law": RLC["full"](),
    }
    comparison = physid.compare(models, train, test=tests, test_x0={"v": 0, "i": 0})
    errors = {name: errors_of(comparison[name]) for name in models}

    print(comparison, f"\n\n{'Test error in %':22}{tests[0].name:>12}{tests[1].name:>20}")
    for name, (inside, outside) in errors.items():
        print(f"{name:22}{inside:12.2f}{outside:20.2f}")
    write_report(comparison, folder / "report.html", title="RLC circuit, from black box to full physics")
    picture(comparison["circuit, net for L"].result, errors).savefig(folder / "compare_rlc.png", dpi=150)
    print(f"\nWrote report.html and compare_rlc.png to {folder}.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/compare_rlc"))
