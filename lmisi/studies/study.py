"""The result of a sweep."""

import io
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from typing import Any

from lmisi.arguments import as_count
from lmisi.design.result import Design, load_design
from lmisi.errors import InputError
from lmisi.files.access import as_path, write_atomically
from lmisi.files.designs import read_record
from lmisi.printing import printable
from lmisi.studies.points import STATUSES, Outcome, Parameters
from lmisi.studies.tables import cell, csv_text, html_table, make_rows, matching, text_table


class Study:
    """The rows of a parameter study, and the design behind each.

    `rows` has one dict for each point, in the grid's order: its parameters, "status", "cost" and
    the other results, "seconds", "cpu_seconds", "timed_out" and "message". `parameters` has the
    parameters' names.
    """

    def __init__(self, points: Sequence[Parameters], outcomes: Sequence[Outcome]) -> None:
        self.parameters, self.rows = tuple(points[0]), make_rows(points, outcomes)
        # Users may sort or filter `rows` in place, so each design is tied to its row.
        self._designs = list(zip(self.rows, (each.design for each in outcomes), strict=True))

    def __len__(self) -> int:
        return len(self.rows)

    def design(self, index: int | None = None, /, **parameters: Any) -> Design | None:
        """Return the Design of rows[index], or of the point with these parameters, or None."""
        if (index is None) == (not parameters):
            raise InputError("give either a row's index or its parameters, as in design(rho=1)")
        if index is not None:
            rows = [self.rows[as_count("index", index, least=-len(self), most=len(self) - 1)]]
        else:
            rows = matching(self.rows, parameters, self.parameters)
        if len(rows) > 1:
            raise InputError(f"{len(rows)} points have {parameters}; give more parameters")
        saved = next((design for row, design in self._designs if row is rows[0]), None)
        if saved is None:
            return None
        return (
            Design(read_record(io.BytesIO(saved)))
            if isinstance(saved, bytes)
            else load_design(saved)
        )

    def to_pandas(self) -> Any:
        """Return the rows as a pandas DataFrame."""
        try:
            import pandas
        except ImportError as error:
            raise InputError("to_pandas needs pandas: pip install 'lmisi[pandas]'") from error
        return pandas.DataFrame(self.rows)

    def to_csv(self, path: str | PathLike[str] | None = None) -> str | None:
        """Write the rows to a CSV file that a spreadsheet opens safely, or return them as text."""
        text = csv_text(self.rows)
        if path is None:
            return text
        # Without a byte-order mark Excel misreads UTF-8; with one, some scripts misread the header.
        encoding = "ascii" if text.isascii() else "utf-8-sig"
        write_atomically(as_path("path", path), text.encode(encoding, "replace"))
        return None

    def plot(
        self,
        x: str | None = None,
        y: str = "cost",
        *,
        over: Any = None,
        where: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw the column `y` against the parameter `x`, and return the axes.

        There is one line for each setting of the other parameters; `where` fixes some of them.
        With `over`, a line is the mean over that parameter, and a band shows the range.
        """
        from lmisi.studies.charts import draw_lines

        return draw_lines(self._chosen(where), self.parameters, x, y, over, ax)

    def heatmap(
        self,
        x: str | None = None,
        y: str | None = None,
        value: str = "cost",
        *,
        where: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw the column `value` over two parameters, and return the axes."""
        from lmisi.studies.charts import draw_heatmap

        return draw_heatmap(self._chosen(where), self.parameters, x, y, value, ax)

    def _chosen(self, where: Any) -> list[dict[str, Any]]:
        if not (where is None or isinstance(where, dict)):
            raise InputError(f"where must be a dict such as {{'rho': 1}}, not {cell(where)!r}")
        return matching(self.rows, where or {}, self.parameters)

    def _title(self) -> str:
        counts = Counter(row["status"] for row in self.rows)
        tally = ", ".join(f"{counts[status]} {status}" for status in STATUSES if counts[status])
        return f"Study of {len(self)} point{'s' * (len(self) != 1)}: {tally}"

    def __repr__(self) -> str:
        return printable(f"{self._title()}\n{text_table(self.rows)}")

    def _repr_html_(self) -> str:
        return html_table(self._title(), self.rows)
