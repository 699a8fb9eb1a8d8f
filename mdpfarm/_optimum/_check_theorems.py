"""`check_theorems`: the verdicts on a solution, a policy or a table of actions."""

import os
from typing import TYPE_CHECKING, cast

import numpy as np
from numpy.typing import ArrayLike

from mdpfarm import _engines
from mdpfarm._catalogue import PolicyLike, as_policy
from mdpfarm._model import Farm, Model, features, prices_for, refuse_for_model, require_only
from mdpfarm._optimum._solution import Solution, idling_is_cheap
from mdpfarm._optimum._solve import resolved, written_out
from mdpfarm._policies import Optimal, Policy, Rule, Table, rules_for
from mdpfarm._support import InputError, Ints, require_states
from mdpfarm._theorems import Theorems, choices_of_rules, choices_of_table, judge, judge_on_clock

if TYPE_CHECKING:
    from mdpfarm._optimum._model_solution import ModelSolution


def check_theorems(
    subject: "Solution | ModelSolution | PolicyLike | ArrayLike",
    farm: Farm | Model | None = None,
    *,
    beta: float | None = None,
) -> Theorems:
    """Check whether a policy has the shape that Maccio and Down's three theorems give the optimum.

    They say that it acts at thresholds (`threshold`), never turns off a server that has a job if
    idling is cheap (`no_off_when_busy`), and starts all the servers that are off or none
    (`bulk_setup`). Every state is judged, visited or not. On a farm with a tick, only the states
    that the policy visits are. A model needs the names on, jobs, stop and setups, and each of its
    verdicts is a `structure.Check`.

    - `subject`: a `Solution`, a policy, or a table `actions[i][j]` for i servers on and j jobs,
      where a > 0 keeps a servers in setup and a < 0 turns -a off. For a `Solution`, the best of all
      possible actions are judged, and ties are allowed.
    - `farm`: the farm that a policy or a table runs on, or the model that a policy does.
    - `beta`: the weight of power, as in `solve`. It decides whether idling is cheap.

    >>> import mdpfarm as mf
    >>> farm = mf.Farm(servers=3, arrival_rate=1, setup_time=5)
    >>> mf.check_theorems(mf.solve(farm)).bulk_setup.holds
    True
    >>> mf.check_theorems("one-at-a-time", farm).bulk_setup.violations[0].reason
    'starts some of the servers that are off, but not all'
    """
    if isinstance(subject, Solution):
        if farm not in (None, subject.farm) or beta not in (None, subject.beta):
            raise InputError("a solution has its own farm and beta. Pass solution.policy instead.")
        return subject.theorems
    if isinstance(farm, Model) or isinstance(getattr(subject, "model", None), Model):
        from mdpfarm._optimum._model_solution import ModelSolution, model_solution  # Slow to load.

        refuse_for_model(beta=beta)
        if isinstance(subject, ModelSolution) and farm in (None, subject.model):
            return subject.theorems
        policy = as_policy(cast("PolicyLike", subject))
        rule = None if isinstance(policy, Optimal) else policy
        return model_solution(cast("Model", farm), rule).theorems
    subject = cast("PolicyLike | ArrayLike", subject)
    if farm is None:
        raise InputError("a policy is checked on a farm. Use check_theorems(policy, farm).")
    prices = prices_for(farm, beta)
    if isinstance(subject, Rule) and isinstance(
        table := written_out(farm, subject, stable=False), Table
    ):
        require_only(farm, "a rule without thresholds", remedy="Check it on a plain farm")
        subject = _actions(table, farm.servers)
    if isinstance(subject, Policy | str | os.PathLike):
        if farm.tick is not None:
            choices = _engines.choices_of_policy(farm, resolved(farm, subject, prices))
            return judge_on_clock(choices, farm.slots)
        rules = rules_for(resolved(farm, subject, prices), farm)
        if rules.idle_wait:
            raise InputError(
                f"policy {subject} turns servers off by a timer, so it has no one action in a "
                "state for the theorems to judge. Check a threshold policy."
            )
        last = rules.last_change(0, farm.servers)
        job = f"checking thresholds up to {last:,} jobs on {farm.servers:,} servers"
        require_states(job, 10 * last * farm.servers, 100 * last, "Use lower thresholds")
        rows = choices_of_rules(rules, last)
    else:
        require_only(farm, "a table of actions", remedy="Check a solution or a policy")
        rows = choices_of_table(_checked_table(subject, farm.servers))
    return judge(
        rows, None, cheap_idling=idling_is_cheap(farm, prices.beta), plain=not features(farm)
    )


def _actions(table: Table, servers: int) -> Ints:
    _, on, _, _, jobs, kept, setups, _, _ = np.array(table.lines).T
    width = jobs.max() + 2
    at = np.searchsorted(on * width + jobs, np.arange((servers + 1) * width), side="right") - 1
    actions: Ints = np.where(kept < on, kept - on, setups)[at]
    return actions.reshape(-1, width)


def _checked_table(table: object, servers: int) -> Ints:
    remedy = (
        f"Give whole numbers, in {servers + 1} rows of equal length: one for 0 to {servers} on."
    )
    try:
        actions = np.asarray(table)
    except ValueError:
        raise InputError(f"the rows of the action table differ in length. {remedy}") from None
    if not (actions.ndim == 2 and actions.size and actions.dtype.kind in "iu") or (
        len(actions) != servers + 1
    ):
        raise InputError(f"the action table is {actions.dtype} of shape {actions.shape}. {remedy}")
    actions = actions.astype(np.int64)
    wanted = actions + np.arange(servers + 1)[:, None]
    for on, jobs in np.argwhere((wanted < 0) | (wanted > servers))[:1]:
        raise InputError(
            f"action {actions[on, jobs]} with {on} servers on and {jobs} jobs is impossible. "
            f"Use {-on} to {servers - on}."
        )
    return actions
