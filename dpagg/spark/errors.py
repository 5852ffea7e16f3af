"""What may be said of Spark's errors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dpagg.query.pipeline import KnownCause

# The parts of a message that list a table's columns or fields.
_LISTS = ("proposal", "suggestion", "columns", "fields", "candidates", "availableColumns")
_HEADER = (
    " See the names with spark.table(...).columns. If a CSV file has no header, read it without header=True, "
    "or its first row is taken for the names."
)
_GONE = "A file is gone. Put it back, or read the files again and make the view anew."
_STOPPED = "The Spark job was cancelled, or its session was stopped."
_CAUSES = {
    "FAILED_READ_FILE.FILE_NOT_EXIST": _GONE,
    "java.io.FileNotFoundException": "A file is gone, or an executor may not read it.",
    "java.nio.file.NoSuchFileException": _GONE,
    "org.apache.hadoop.mapred.InvalidInputException": _GONE,
    "java.nio.file.AccessDeniedException": "Spark has no permission to read a file.",
    "org.apache.hadoop.security.AccessControlException": "Spark has no permission to read a file.",
    "SPARK_JOB_CANCELLED": _STOPPED,
    "java.lang.InterruptedException": _STOPPED,
    **dict.fromkeys(
        ("ModuleNotFoundError", "ImportError"),
        "The executors cannot import dpagg or a package that it needs. Install it there, and set PYSPARK_PYTHON.",
    ),
}


def complaint(error: Any) -> str:
    """Why a query does not bind, without the plan or any list of columns: those may be the cells of a file's row."""
    text = re.split(r"SQLSTATE|;\n|; line \d", str(error))[0].strip()
    parameters = error.getMessageParameters() or {}
    names_a_column = re.search("COLUMN|FIELD|STAR|ATTRIBUTE|MAP_KEY", error.getCondition() or "")
    lists = [value for name in _LISTS if names_a_column and (value := parameters.get(name))]
    for value in lists:
        text = "...".join(text.rsplit(value, 1))
    return re.sub(r" ?Did you mean one of the following\?.*", "", text, flags=re.DOTALL) + _HEADER * bool(lists)


@contextmanager
def naming_causes(spark: Any) -> Iterator[None]:
    """The words are ours, and are chosen by the error's class. No row can bring one of these classes about."""
    try:
        yield
    except Exception as error:
        if is_stopped(spark):
            raise KnownCause(_STOPPED) from None
        for name in _classes(error):
            if name in _CAUSES:
                raise KnownCause(_CAUSES[name]) from None
        raise


def is_stopped(spark: Any) -> bool:
    context = spark.sparkContext._jsc
    return context is None or bool(context.sc().isStopped())


def _classes(error: Exception) -> Iterator[str]:
    cause = getattr(error, "java_exception", None) or getattr(error, "_origin", None)
    while cause is not None:
        yield (name := cause.getClass().getName())
        if "getCondition" in dir(cause):
            yield cause.getCondition()
        if name == "org.apache.spark.api.python.PythonException":
            # In a traceback, the first line that is not indented starts with the class, ahead of any text from a row.
            yield from re.findall(r"Traceback.*\n(?:[ \t].*\n)+(\w+)", cause.getMessage())[:1]
        cause = cause.getCause()
