"""Every family of policies that a POLICY string or a policy file can name, but for autoscalers."""

from mdpfarm._policies import (
    _clocked,
    _families,
    _on_clock,
    _table,
    _thresholds,
)
from mdpfarm._policies._base import Policy

FAMILIES: tuple[type[Policy], ...] = (
    _families.AlwaysOn,
    _families.Static,
    _families.BulkSetup,
    _families.StaggeredThreshold,
    _families.ReserveBlock,
    _families.Setup,
    _families.OneAtATime,
    _families.DelayedOff,
    _families.Sleep,
    _thresholds.Thresholds,
    _table.Table,
    _clocked.Clocked,
    _on_clock.Schedule,
    _on_clock.SquareRoot,
    _families.Optimal,
)
