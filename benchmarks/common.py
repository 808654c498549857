"""What the benchmark scripts share."""

from collections.abc import Iterable, Sequence


def print_table(rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a Markdown table whose first row is the header. Rows show as they are made."""
    if title:
        print(f"{title}\n")
    for number, row in enumerate(rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
        if number == 0:
            print("|---" * len(row) + "|")
    print()
