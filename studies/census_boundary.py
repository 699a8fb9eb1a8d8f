"""The least β λ E_idle at which the optimum turns a busy server off, against the offered load.

Usage: python studies/census_boundary.py OUT
"""

import math
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mdpfarm as mf
import mdpfarm.plot

OFFERED_LOADS = [float(f"{a:.3g}") for a in np.geomspace(0.001, 100, 41)]
SETUP_RATES = (0.001, 0.1, 1, 10)


def boundary(offered_load: float, setup_rate: float) -> float:
    """The first failure from 1 up, to 0.1%; nan if there is none up to 64."""
    servers = math.ceil(2 * offered_load) + 2
    farm = mf.Farm(servers=servers, arrival_rate=offered_load, setup_rate=setup_rate)

    def fails(product: float) -> bool:
        solution = mf.solve(farm, beta=product / (offered_load * farm.idle_power))
        return not solution.theorems.no_off_when_busy.holds

    # A higher price can restore the property, so bisection alone could pass the first failure.
    step = 2 ** (1 / 8)
    high = next(filter(fails, (step**k for k in range(49))), math.nan)
    low = high / step
    while high / low > 1.001:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if fails(middle) else (middle, high)
    return high


def main(out: Path) -> None:
    """Print the boundary, and draw it as OUT/census-boundary.png."""
    curves = {rate: [boundary(a, rate) for a in OFFERED_LOADS] for rate in SETUP_RATES}
    print("offered load", *(f"setup rate {rate}" for rate in curves), sep="\t")
    for offered_load, *products in zip(OFFERED_LOADS, *curves.values(), strict=True):
        print(offered_load, *(f"{product:.2f}" for product in products), sep="\t")

    figure = Figure((7.5, 4), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", ylim=(0.7, 70))
    for (rate, products), marker in zip(curves.items(), "os^D", strict=True):
        ax.plot(OFFERED_LOADS, products, marker=marker, ms=3, lw=1.2, label=f"setup rate {rate}")
    ax.axhspan(0.7, 1, color="0.85", label="the hypothesis")
    ax.set_yticks(ticks := [2**k for k in range(7)], list(map(str, ticks)))
    ax.set(xlabel="offered load λ/μ", ylabel="β λ E_idle", title="Where Theorem 2 first fails")
    ax.minorticks_off()
    ax.grid(color="0.92")
    figure.legend(loc="outside right center", frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    mf.plot.save(figure, out / "census-boundary.png")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
