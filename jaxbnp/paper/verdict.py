"""What the tables say of the paper, in a few sentences."""

from jaxbnp.paper import samplers
from jaxbnp.paper.tables import Row
from jaxbnp.processes.pitman_yor import PitmanYorProcess

_DIGITS, _SIGMAS = 0.001, 4.0


def _bias(row: Row, method: str) -> float:
    return abs(row[f"{method}: variance ratio in theory"] - 1)


def _of_table_1(rows: list[Row]) -> str:
    same = sum(abs(row["ours"] - row["published"]) < _DIGITS for row in rows)
    word = "Agrees" if same == len(rows) else "Differs"
    return f"{word}: {same} of the {len(rows)} entries of Table 1 are within {_DIGITS} of ours."


def _of_table_2(rows: list[Row]) -> str:
    """The paper's entries have the error of 500 paths."""
    gaps = [abs(row["200000 paths"] - row["published"]) / row["500 paths se"] for row in rows]
    if max(gaps) < _SIGMAS:
        return "Agrees: Table 2, within the error of its 500 paths."
    return (
        f"Differs: Table 2, by up to {max(gaps):.0f} standard errors. The paper's inverse-Gaussian "
        "sticks give their generalized inverse-Gaussian law the index -1/2, where stick i needs "
        "-i/2."
    )


def _of_deviations(rows: list[Row]) -> str:
    def gaps(method: str, ours: str = "") -> list[float]:
        name = f"{method}: sd error"
        return [abs(row[name + ours] - row[f"{name} published"]) for row in rows]

    methods = "Algorithm C", "sticks"
    far = sum(
        gap > _DIGITS + _SIGMAS * row[f"{method}: sd error se"]
        for method in methods
        for gap, row in zip(gaps(method), rows, strict=True)
    )
    if not far:
        return "Agrees: Table 3's errors of the deviation, within the error of our paths."
    same = [sum(gap < _DIGITS for gap in gaps(x, " by the paper's formula")) for x in methods]
    cause = (
        " The paper leaves H(1 - H) out of the true deviation. Doing so too gives "
        f"{same[0]} of its {len(rows)} figures for Algorithm C, and {same[1]} for sticks."
    )
    return (
        f"Differs: {far} of Table 3's {2 * len(rows)} errors of the deviation are not the "
        f"samplers'.{cause * any(same)}"
    )


def _of_algorithm_c(rows: list[Row]) -> str:
    """By theory, and so at the paper's size even after a quick run."""
    methods, wins = samplers.pitman_yor(quick=False), []
    for row in rows:
        prior = PitmanYorProcess(row["discount"], row["concentration"])
        own, sticks = (abs(prior.variance_ratio(methods[x]) - 1) for x in ("Algorithm C", "sticks"))
        wins += [f"{row['discount']:g}"] if own < sticks else []
    worst = max(_bias(row, "Ferguson-Klass") for row in rows)
    word = "Agrees" if len(wins) == len(rows) else "Agrees in part" if wins else "Differs"
    where = f": those with discount {' or '.join(dict.fromkeys(wins))}" * bool(wins)
    return (
        f"{word}: the paper finds Algorithm C better than closed sticks. At the paper's size, "
        f"theory gives C the truer variance in {len(wins)} of {len(rows)} settings{where}. Our "
        f"default, Ferguson-Klass, is within {worst:.2%} of the true variance in every one."
    )


def _of_algorithm_d(row: Row) -> str:
    own, sticks = _bias(row, "Algorithm D"), _bias(row, "sticks")
    ours, theirs = (row[f"Algorithm D: sd error{x}"] for x in ("", " published"))
    return (
        f"{'Agrees' if own < sticks else 'Differs'}: the paper finds Algorithm D better than "
        f"closed sticks. In theory its variance is off by {own:.1%}, and theirs by {sticks:.1%} "
        f"once their index is corrected. Its error of the deviation is {ours:.3f} here and "
        f"{theirs:.3f} in the paper, for no cause that we have found."
    )


def verdict(tables: list[list[Row]]) -> list[str]:
    """From the paper's three tables and its inverse-Gaussian comparison."""
    first, second, third, inverse_gaussian = tables
    return [
        _of_table_1(first),
        _of_algorithm_c(third),
        _of_table_2(second),
        _of_deviations(third),
        _of_algorithm_d(inverse_gaussian[0]),
    ]
