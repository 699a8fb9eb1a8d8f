"""The general solvers that `exact` is raced against, each given its best settings."""

import tempfile
from pathlib import Path

import numpy as np
from _timing import timed
from scipy import sparse
from scipy.sparse.linalg import splu

import mdpfarm as mf


def storm(farm: mf.Farm, beta: float, max_jobs: int) -> tuple[float, float]:
    """Storm's time for `R min=? [LRA]`, without building the model, and its answer.

    It gets three actions in place of C + 1 (hold, start all, turn one off), which keeps the optimum
    and is much quicker for it.
    """
    import stormpy

    rate = farm.arrival_rate + farm.servers * max(farm.service_rate, farm.setup_rate)
    up, down, on = (
        value / rate for value in (farm.arrival_rate, farm.service_rate, farm.setup_rate)
    )

    def command(name: str, guard: str, kept: str, setups: str) -> tuple[str, str]:
        served = f"{down!r}*min({kept},j)"
        moves = [
            f"{up!r}:(i'={kept})&(j'=min(j+1,{max_jobs}))",
            f"{served}:(i'={kept})&(j'=max(j-1,0))",
            f"{on!r}*{setups}:(i'=min(i+1,{farm.servers}))",
            f"max(0,1-{up!r}-{served}-{on!r}*{setups}):(i'={kept})",
        ]
        power = f"{farm.idle_power!r}*max({kept}-j,0)+{farm.setup_power!r}*{setups}"
        cost = f"j/{farm.arrival_rate!r}+{beta!r}*({power})"
        return f"[{name}] {guard} -> {' + '.join(moves)};", f"[{name}] true : {cost};"

    commands, rewards = zip(
        command("hold", "true", "i", "0"),
        command("start", f"i<{farm.servers}", "i", f"({farm.servers}-i)"),
        command("stop", "i>0", "i-1", "0"),
        strict=True,
    )
    text = "\n".join(
        [
            f"mdp\nmodule farm\ni : [0..{farm.servers}] init 0;\nj : [0..{max_jobs}] init 0;",
            *commands,
            'endmodule\nrewards "cost"',
            *rewards,
            "endrewards\n",
        ]
    )
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "farm.prism").write_text(text)
        program = stormpy.parse_prism_program(str(Path(folder) / "farm.prism"))
    (question,) = stormpy.parse_properties("Rmin=? [LRA]", program)
    model = stormpy.build_model(program, [question])
    time, result = timed(lambda: stormpy.model_checking(model, question, only_initial_states=True))
    return time, float(result.get_value(model.initial_states[0]))


def sparse_policy_iteration(farm: mf.Farm, beta: float, max_jobs: int, ordering: str) -> float:
    """The optimal cost by policy iteration on SuperLU.

    It is given a start at the square-root rule, instant turn-offs, only the extreme numbers of
    setups, and a pinned state in place of a dense column. All these make it faster than
    `mdpfarm.mdp.policy_iteration`.
    """
    i, j = np.indices((farm.servers + 1, max_jobs + 1))
    size, width, spare = i.size, max_jobs + 1, farm.servers - i
    up, down = farm.arrival_rate * (j < max_jobs), farm.service_rate * np.minimum(i, j)
    holding = j / farm.arrival_rate + beta * farm.idle_power * np.maximum(i - j, 0)
    price, load = beta * farm.setup_power, int(farm.offered_load)
    static = load + int(load**0.5)
    stop, start = (i > static) & (j < i), (i < static) | (j > 2 * i)
    while True:
        stay = ~stop
        climb = farm.setup_rate * spare * (start & stay)
        bands = [1.0 * stop, down * stay, up * stay, climb]
        below, left, right, above = (band.ravel() for band in bands)
        diagonals = [below[width:], left[1:], -sum(bands).ravel(), right[:-1], above[:-width]]
        generator = sparse.diags_array(diagonals, offsets=[-width, -1, 0, 1, width], format="csc")
        pin = int(np.flatnonzero(stay.all(axis=1))[-1]) * width + load
        pinned = generator - sparse.csc_array(([1.0], ([pin], [pin])), (size, size))
        costs = (holding + price * spare * start) * stay
        factors = splu(-pinned, permc_spec=ordering, diag_pivot_thresh=0.0)
        cost, clock = factors.solve(np.column_stack((costs.ravel(), 1.0 * stay.ravel()))).T
        gain = cost[pin] / clock[pin]
        bias = (cost - gain * clock).reshape(i.shape)

        padded = np.pad(bias, 1, mode="edge")
        saving = spare * (farm.setup_rate * (bias - padded[2:, 1:-1]) - price)
        keep = holding - gain + up * (padded[1:-1, 2:] - bias) + down * (padded[1:-1, :-2] - bias)
        keep -= np.maximum(saving, 0)
        better_stop = np.where(stop, keep > -1e-9, (i > 0) & (padded[:-2, 1:-1] < bias - 1e-9))
        better_start = saving > 0
        if (better_stop == stop).all() and (better_start == start)[stay].all():
            return float(gain)
        stop, start = better_stop, better_start
