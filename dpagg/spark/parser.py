"""Keeps a session's settings from making Spark read SQL otherwise than sqlglot, which knows only the defaults.

No such setting is listed. Spark parses each text twice, with the session's settings and without, and any
difference shows.
"""

import re
import threading
from collections.abc import Mapping
from typing import Any

from pyspark.errors import PySparkException

from dpagg.errors import UnsupportedQueryError
from dpagg.spark.plans import frame_of, in_full, scala_object

# These give a value or a type to syntax that we write back as it came, so they hold for both readings.
_KEPT = """session.timeZone ansi.enabled timestampType timeType.enabled timestampNanosTypes.enabled
    orderByOrdinal charAsVarchar preserveCharVarcharTypeInfo decimalOperations.allowPrecisionLoss
    legacy.charVarcharAsString legacy.duplicateBetweenInput legacy.exponentLiteralAsDecimal.enabled
    legacy.interval.enabled legacy.literal.pickMinimumPrecision legacy.allowNegativeScaleOfDecimal"""
_SUBSTITUTE = "spark.sql.variable.substitute"
# It stands in for a query that sqlglot takes and Spark's parser does not.
_SAMPLE = r"""SELECT "a", 'b\\c', `d` FROM t GROUP BY 1"""


class Parser:
    def __init__(self, spark: Any) -> None:
        self._spark, self._session = spark, spark._jsparkSession
        self._sessions = scala_object(spark, "classic.SparkSession")
        self._other, self._lock = self._session.newSession(), threading.Lock()

    def frame(self, text: str) -> Any:
        """Bind SQL that we wrote. It means what it would under the default settings."""
        plain = self._parse(text, self._kept())
        try:
            own = self._parse(text, None)
        except PySparkException:
            own = plain
        plan = own if _shape(own) == _shape(plain) else plain
        return frame_of(self._spark, self._session, plan)

    def check(self, text: str) -> None:
        """Refuse the user's query if it means something else in this session."""
        kept = self._kept()
        plain, own = self.reading(text, kept), self.reading(text, None)
        if plain is None and own is None:
            text = _SAMPLE
            plain, own = self.reading(text, kept), self.reading(text, None)
        if own != plain:
            settings = {_SUBSTITUTE: "true", **self._spark.conf.getAll}
            causes = [name for name in settings if self.reading(text, kept | {name: settings[name]}) != plain]
            raise _refusal(" and ".join(causes) or "one of the session's settings")
        # We write CTEs out ourselves, and an inner name hides an outer one.
        policy = "spark.sql.legacy.ctePrecedencePolicy"
        names = ", ".join(re.findall(r"\bCTE \[(.*)\]", own or "")).lower().split(", ")
        if len(set(names)) < len(names) and self._spark.conf.get(policy).upper() == "LEGACY":
            raise _refusal(policy)

    def reading(self, text: str, settings: Mapping[str, str] | None) -> str | None:
        """How Spark parses it with only these settings, or with the session's for None. None if it does not."""
        try:
            return _shape(self._parse(text, settings))
        except PySparkException:
            return None

    def _kept(self) -> dict[str, str]:
        given = {name: self._spark.conf.get(name, None) for name in map("spark.sql.{}".format, _KEPT.split())}
        return {name: value for name, value in given.items() if value is not None} | {_SUBSTITUTE: "false"}

    def _parse(self, text: str, settings: Mapping[str, str] | None) -> Any:
        """Spark's parser takes its settings from the thread's active session."""
        with self._lock:
            if settings is not None:
                (conf := self._other.sessionState().conf()).clear()
                for name, value in settings.items():
                    conf.setConfString(name, value)
            active = self._sessions.getActiveSession()
            self._sessions.setActiveSession(self._session if settings is None else self._other)
            try:
                return self._session.sessionState().sqlParser().parsePlan(text)
            finally:
                if active.isDefined():
                    self._sessions.setActiveSession(active.get())
                else:
                    self._sessions.clearActiveSession()


def _shape(plan: Any) -> str:
    return re.sub(r"#\d+", "#", in_full(plan))


def _refusal(setting: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"Spark reads this query in another way than dpagg does, because of {setting}. Unset that, or write the "
        "query without what it affects: put names in backticks, and pass text as a parameter."
    )
