"""What the tables say of the paper, in a few sentences."""

from jaxbnp.paper.tables import Row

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
        "sticks use the index -1/2 throughout, where stick i needs -i/2."
    )


def _of_deviations(rows: list[Row]) -> str:
    def same(method: str) -> int:
        ours, theirs = (f"{method}: sd error {x}" for x in ("by the paper's formula", "published"))
        return sum(abs(row[ours] - row[theirs]) < _DIGITS for row in rows)

    return (
        "Differs: Table 3's errors of the deviation are not the samplers'. The paper leaves "
        f"H(1 - H) out of the true deviation. Doing so too gives {same('Algorithm C')} of its "
        f"{len(rows)} figures for Algorithm C, and {same('sticks')} for sticks."
    )


def _of_algorithm_c(rows: list[Row], atoms: str) -> str:
    wins = [row for row in rows if _bias(row, "Algorithm C") < _bias(row, "sticks")]
    discounts = " and ".join(dict.fromkeys(f"{row['discount']:g}" for row in wins))
    worst = max(_bias(row, "Ferguson-Klass") for row in rows)
    return (
        f"{'Agrees' if len(wins) == len(rows) else 'Agrees in part'}: the paper finds Algorithm C "
        f"better than closed sticks. In theory ({atoms}) its variance is truer in {len(wins)} of "
        f"{len(rows)} settings, with discount {discounts}. That of our default, Ferguson-Klass, "
        f"is within {worst:.2%} in all."
    )


def _of_algorithm_d(row: Row) -> str:
    own, sticks = _bias(row, "Algorithm D"), _bias(row, "sticks")
    return (
        f"{'Agrees' if own < sticks else 'Differs'}: the paper finds Algorithm D better than "
        f"closed sticks. In theory its variance is off by {own:.1%}, and theirs by {sticks:.1%} "
        "once their index is corrected."
    )


def verdict(tables: list[list[Row]], atoms: str) -> list[str]:
    """From the paper's three tables and its inverse-Gaussian comparison."""
    first, second, third, inverse_gaussian = tables
    return [
        _of_table_1(first),
        _of_algorithm_c(third, atoms),
        _of_table_2(second),
        _of_deviations(third),
        _of_algorithm_d(inverse_gaussian[0]),
    ]
