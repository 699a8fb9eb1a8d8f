"""A farm's uniformized MDP, with the states and actions in the order that its files have.

A state is a place in `configurations(farm)`, times (J + 1), plus the jobs. An action is a
configuration to move to, with the setups and wake-ups to run there. Where only setups are optional
these are the paper's actions, -i to C - i. Otherwise only the corners of their range are listed.
"""

import numpy as np

from mdpfarm._engines._declared import Batch, Grid, Listing, columns, require_pairs, uniformized
from mdpfarm._engines._farm._model import (
    CONFIGURATION,
    configurations_of,
    in_service_times,
    neighbours,
    uniformization_rate,
)
from mdpfarm._mdp import FiniteMDP
from mdpfarm._model import Actions, Farm, Prices, prices_for, require_only, scaled
from mdpfarm._support import whole

_BYTES_PER_PAIR = 200


def farm_mdp(
    farm: Farm, *, max_jobs: int, beta: float | None = None, switch_cost: float = 0.0
) -> FiniteMDP:
    """The farm's MDP with its full action set, cut off at `max_jobs`.

    With i servers on and j jobs, the state is s = i * (max_jobs + 1) + j. Its action a, from -i
    (turn all off) to C - i (set up all the others), is pair s * (C + 1) + i + a, and has the action
    number i + a. Turning off takes no time.
    """
    prices = prices_for(farm, beta, switch_cost)
    require_only(farm, "farm_mdp", remedy="Use mdpfarm.export")
    last = whole("max jobs", max_jobs, least=1)
    mdp = ListedFarm(farm, prices, last, _BYTES_PER_PAIR).listing().mdp
    becomes = np.minimum(mdp.states, mdp.actions * (last + 1) + mdp.states % (last + 1))
    mdp._becomes = becomes, becomes * (farm.servers + 1) + mdp.actions
    return mdp


class ListedFarm:
    """`actions` are the same at any jobs. Each is a configuration, a target, setups and waking."""

    def __init__(self, farm: Farm, prices: Prices, last: int, bytes_per_pair: int) -> None:
        self.model, self.last, self.unit = in_service_times(farm, prices), last, farm.service_rate
        require_pairs((farm.servers + 1) ** 2 * (last + 1), bytes_per_pair)
        self.grid = grid = Grid(self.model, {"jobs": last})
        first = Batch(grid, grid.line_starts[:-1])
        phase, on, starting, asleep = configs = configurations_of(first.variables)
        # By configuration its line of the grid, and by line its configuration.
        self.lines = np.lexsort((-starting, asleep, on, phase))
        self.places, self.configs = np.argsort(self.lines), configs.T[self.lines]
        corners = [self.model.running(first.s, Actions(**a)) for a in first.options()]
        options = np.array([np.broadcast_arrays(*pair) for pair in corners]).transpose(2, 0, 1)
        distinct = [sorted(set(map(tuple, one))) for one in options[self.lines].tolist()]
        moves, reach, actions = neighbours(grid), list[set[int]](), list[tuple[int, ...]]()
        for k, line in enumerate(self.lines.tolist()):
            further = (reach[self.places[to[line]]] for to in moves.values() if to[line] >= 0)
            reach.append({k}.union(*further))
            for target in sorted(reach[k]):
                most = distinct[target][-1][0]
                listed = [one for one in distinct[target] if one[1] or one[0] in (0, most)]
                if len(moves) == 1:
                    listed = [(n, 0) for n in range(most + 1 if target == k else 1)]
                actions += [(k, target, *option) for option in listed]
            # Later configurations have more actions, so this refuses early.
            require_pairs(len(actions) * len(self.lines) / (k + 1) * (last + 1), bytes_per_pair)
        self.actions = np.array(actions)
        self.names = [
            f"on{self.configs[target, 1]}_setups{setups}"
            + f"_asleep{self.configs[target, 3]}_waking{waking}" * bool(farm.sleep_wake_rate)
            for _, target, setups, waking in actions
        ]

    def listing(self) -> Listing:
        """The pairs in order of state, with costs in the user's units."""
        width, jobs = self.last + 1, np.arange(self.last + 1)
        number = (self.places[:, None] * width + jobs).ravel()
        distinct, kind = np.unique(self.actions[:, 1:], axis=0, return_inverse=True)
        batch = Batch(self.grid, (self.lines[distinct[:, :1]] * width + jobs).ravel())
        setups, waking = np.repeat(distinct.T[1:], width, axis=1)
        costs, rates, targets = columns(batch, batch.events({"setups": setups, "waking": waking}))
        rate = uniformization_rate(self.model.farm)
        steps = uniformized(number[batch.states], rates, number[targets], rate, self.grid.size)

        states = (self.actions[:, :1] * width + jobs).ravel()
        order = np.argsort(states, kind="stable")
        row = (kind.reshape(-1, 1) * width + jobs).ravel()[order]
        mdp = FiniteMDP(states=states[order], costs=costs[row] / self.unit, transitions=steps[row])
        variables = dict(zip(CONFIGURATION, np.repeat(self.configs, width, axis=0).T, strict=True))
        variables["jobs"] = np.tile(jobs, len(self.configs))
        return Listing(mdp, order // width, self.names, variables, rate * self.unit, int(number[0]))

    def prism(self) -> str:
        """One command for each configuration and action, with the jobs left symbolic."""
        farm, prices, last = self.model.farm, self.model.prices, self.last
        problem, rate = scaled(farm, prices), uniformization_rate(farm)
        wake, used = farm.sleep_wake_rate or 0.0, np.flatnonzero(self.configs.any(0))
        wake_cost = prices.beta * farm.setup_power + prices.switch_cost * wake

        def update(*config: int) -> str:
            return "&".join(f"({CONFIGURATION[k]}'={config[k]})" for k in used)

        commands, rewards = [], []
        for name, action in zip(self.names, self.actions.tolist(), strict=True):
            config, target, setups, waking = action
            phase, on, starting, asleep = self.configs[target].tolist()
            guard = " & ".join(f"{CONFIGURATION[k]}={self.configs[config, k]}" for k in used)
            served, here = f"min(jobs,{on * farm.slots})", update(phase, on, starting, asleep)
            arrivals = farm.phases.rates[phase] if farm.phases else farm.arrival_rate
            flows = [
                (arrivals, f"{here}&(jobs'=min(jobs+1,{last}))"),
                (farm.setup_rate * setups, update(phase, on + 1, starting - 1, asleep)),
                (wake * waking, update(phase, on + 1, starting, asleep - 1)),
                *(
                    (max(flow, 0.0), update(other, on, starting, asleep))
                    for other, flow in enumerate(
                        farm.phases.generator[phase] if farm.phases else ()
                    )
                ),
            ]
            steps = [f"{flow / rate!r}:{change}" for flow, change in flows if flow]
            left = rate - sum(flow for flow, _ in flows)
            steps.append(f"{served}/{rate!r}:{here}&(jobs'=max(jobs-1,0))")
            steps.append(f"max({left!r}-{served},0)/{rate!r}:{here}")
            commands.append(f"  [{name}] {guard} -> {' + '.join(steps)};")
            fixed = problem.setup_cost * setups + wake_cost * waking
            fixed += prices.beta * farm.sleep_power * (asleep - waking)
            idling = f"{problem.idle_cost / farm.slots!r}*({on * farm.slots}-{served})"
            cost = f"jobs/{problem.arrival!r}+{idling}+{fixed!r}"
            rewards.append(f"  [{name}] {guard} : ({cost})/{self.unit!r};")
        ranges = [f"  {CONFIGURATION[k]} : [0..{self.configs[:, k].max()}] init 0;" for k in used]
        lines = "mdp\n\nmodule farm", *ranges, f"  jobs : [0..{last}] init 0;", *commands
        return "\n".join([*lines, "endmodule\n", 'rewards "cost"', *rewards, "endrewards\n"])
