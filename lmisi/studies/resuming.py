"""Which of a store's results still stand when a study is run again."""

import math
import warnings

from lmisi.errors import InputError
from lmisi.studies.identity import Fingerprint
from lmisi.studies.store import ELSEWHERE, Record, Store


def finished(
    store: Store, keys: list[str], timeout: float | None, retry: bool
) -> dict[int, Record]:
    """Return the stored results that need not be made again, by their points' indices."""
    _check_makers(store)

    def stands(record: Record) -> bool:
        status, limit = record.outcome.status, record.outcome.limit
        if status == "error":  # a changed function may have been mended
            return not (retry or _differ(record.maker, store.maker))
        if status == "timeout":
            return not retry and (limit is None or (timeout or math.inf) <= limit)
        return True

    stored = {index: store.records[key] for index, key in enumerate(keys) if key in store.records}
    return {index: record for index, record in stored.items() if stands(record)}


def _differ(old: Fingerprint | None, new: Fingerprint) -> bool:
    return old is not None and old.python == new.python and old != new


def _check_makers(store: Store) -> None:
    """Notice results of a function that has this one's name, but not its code or settings."""
    new = store.maker
    makers = {record.maker for record in store.records.values() if record.outcome.status != "error"}
    others = [old for old in makers if old is not None and _differ(old, new)]
    if new.name == "<lambda>" and any(old.code != new.code for old in others):
        raise InputError(f"{store.folder}: is the store of another lambda; {ELSEWHERE}")
    if others:
        warnings.warn(
            f"{store.folder}: {new.name} or a value that it uses has changed since results were "
            f"stored. They are kept; if they no longer hold, {ELSEWHERE}",
            stacklevel=4,
        )
