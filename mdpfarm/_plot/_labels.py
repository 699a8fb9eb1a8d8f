"""The words on a figure: readable ones in place of names from code, and the user's own."""

import re
from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.text import Text

from mdpfarm._plot._layout import titles_of
from mdpfarm._support import InputError, shown, unknown

_WORDS = {
    "on": "servers on",
    "beta": r"$\beta$",
    "relative beta": r"relative $\beta$",
    "bulk": "bulk setup",
    "staggered": "staggered setup",
    "mean busy": "mean busy servers",
    "mean idle": "mean idle servers",
    "mean setup": "mean servers in setup",
    "mean asleep": "mean servers asleep",
    "best gap": "gap of the best family",
    "threshold": "theorem 1",
    "no off when busy": "theorem 2",
    "bulk setup": "theorem 3",
    "mdp": "MDP",
}
_PATTERNS = {
    r"(.+) (low|high)": "{0} ({1} end)",
    r"(threshold|no off when busy|bulk setup) (applies|holds|violations)": "{0} {1}",
    r"(gap|cost|policy) (?:given )?(.+)": "{2} of {1}",
    r"rate (.+)": "long-run rate of {0}",
    r"mean (.+)": "mean {0}",
    r"percentile ([\d.]+)": "response time, percentile {0}",
}


def literal(text: str) -> str:
    """A user's text, which Matplotlib mustn't read as mathematics."""
    return text.replace("$", r"\$")


def readable(name: str) -> str:
    """The label for a column, a variable or a POLICY string."""
    if policy := re.fullmatch(r"([\w<>-]+):([\w-]+=.*)", name):
        values = re.sub(r"\d+\.\d{5,}", lambda long: f"{float(long[0]):.4g}", policy[2])
        values = re.sub(r"(?<=[a-z])[_-](?=[a-z])", " ", values).replace("=", " = ")
        return f"{readable(policy[1])} ({literal(re.sub(', ?', ', ', values))})"
    if not re.fullmatch(r"[\w-]+|percentile_[\d._a-z]+", name):  # It is prose already, or a path.
        return literal(name)
    words = _phrase(re.sub(r"_+|(?<=[a-z])-(?=[a-z])", " ", name).strip())
    words = re.sub(r"\b(hpa|keda|fcfs|lcfs|jsq|scv)\b", lambda short: short[0].upper(), words)
    return words[:1].upper() + words[1:] if len(words) > 1 else words


def _phrase(words: str) -> str:
    if words in _WORDS:
        return _WORDS[words]
    for pattern, form in _PATTERNS.items():
        if found := re.fullmatch(pattern, words):
            return form.format(*map(_phrase, found.groups()), found[1])
    return words


def relabel(figure: Figure, labels: Mapping[str, str]) -> None:
    """Replace each label, or start of a title or legend entry, that a key gives or stands for."""
    if not isinstance(labels, Mapping) or not all(
        isinstance(text, str) for pair in labels.items() for text in pair
    ):
        raise InputError(f"labels is {shown(labels)}. Give a dict such as {{'Jobs': 'Orders'}}.")
    axes = [one for ax in figure.axes for one in (ax, *ax.child_axes)]
    legends = [*figure.legends, *filter(None, (ax.get_legend() for ax in axes))]
    phrases = [text for legend in legends for text in legend.get_texts()]
    phrases += [text for ax in axes for text in titles_of(ax)]
    names = [axis.label for ax in axes for axis in (ax.xaxis, ax.yaxis)]
    old = {text: text.get_text().replace("\n", " ") for text in (*names, *phrases)}
    for key in sorted(labels, key=lambda key: len(readable(key))):  # The longest has the last word.
        require_drawable(new := labels[key])
        if key == "title":
            figure.suptitle(new, fontsize=11)
            continue
        start = re.compile(f"(?:{re.escape(key)}|{re.escape(readable(key))})(?=$|[ :,])", re.I)
        ends: dict[Text, int] = {}
        for match in start.fullmatch, start.match:
            among = old if match == start.fullmatch else phrases
            ends |= {text: found.end() for text in among if (found := match(old[text]))}
        if not ends:
            raise unknown("label", key, dict.fromkeys(filter(None, ["title", *old.values()])))
        for text, end in ends.items():
            text.set_text(new + old[text][end:])


def require_drawable(label: str) -> None:
    """Refuse a label with a formula that Matplotlib can't read."""
    if label.count("$") > 1:
        try:
            Figure().text(0, 0, label).get_window_extent()
        except ValueError:
            raise InputError(
                f"the label {shown(label)} has a bad formula. Mend it, or write \\$ for a dollar."
            ) from None
