"""What the tables say of the paper, in a few sentences."""

from jaxbnp.paper.tables import Row

_DIGITS, _SIGMAS = 0.001, 4.0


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
    column = "Algorithm C: sd error"
    same = sum(
        abs(row[f"{column} by the paper's formula"] - row[f"{column} published"]) < _DIGITS
        for row in rows
    )
    return (
        "Differs: Table 3's errors of the deviation are not the samplers'. The paper leaves "
        f"H(1 - H) out of the true deviation. Doing so too gives {same} of its {len(rows)} figures "
        "for Algorithm C."
    )


def _of_the_winner(rows: list[Row]) -> list[str]:
    ratio = "{}: variance ratio in theory".format
    if ratio("sticks") not in rows[0]:
        return []
    wins = [row for row in rows if row[ratio("Algorithm C")] < row[ratio("sticks")]]
    discounts = " and ".join(dict.fromkeys(f"{row['discount']:g}" for row in wins))
    worst = max(abs(row[ratio("Ferguson-Klass")] - 1) for row in rows)
    return [
        f"{'Agrees' if len(wins) == len(rows) else 'Agrees in part'}: Algorithm C has a truer "
        f"variance than closed sticks in {len(wins)} of {len(rows)} settings, with discount "
        f"{discounts}. Our default, Ferguson-Klass, is within {worst:.2%} in all."
    ]


def verdict(first: list[Row], second: list[Row], third: list[Row]) -> list[str]:
    return [_of_table_1(first), *_of_the_winner(third), _of_table_2(second), _of_deviations(third)]
