"""The warning that an optimum rests on exponential setups, with the command for constant ones."""

import dataclasses

from mdpfarm._model import NO_CANCEL, ON_A_CLOCK, Farm, features

_ASSUMES = "This assumes exponential setup times, and can cost far more if they are constant."


def setup_assumption(farm: Farm, beta: float, switch_cost: float, command: str) -> str:
    """Lines to end "What to do" with. The command is never wrapped, so that it can be pasted."""
    if farm.tick is not None:
        return ""
    if not set(features(farm)) <= set(ON_A_CLOCK):
        return (
            f"\n  {_ASSUMES} To check, run"
            "\n    mdpfarm simulate with the same farm and --policy optimal --setup deterministic"
        )
    defaults = {field.name: field.default for field in dataclasses.fields(farm)}
    keys = {key: value for key, value in farm.to_dict().items() if value != defaults[key]}
    keys |= {"beta": beta} | ({"switch_cost": switch_cost} if switch_cost else {})
    options = " ".join(_option(key, value) for key, value in keys.items())
    return f"\n  {_ASSUMES} For those:\n    mdpfarm {command} {options} --setup deterministic"


def _option(key: str, value: float) -> str:
    if key == "cancel":
        return NO_CANCEL
    if key == "setup_rate" or (key == "service_rate" and value < 1):
        key, value = key.replace("rate", "time"), 1 / value
    return f"--{key.replace('_', '-')} {value:.12g}"
