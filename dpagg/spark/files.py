"""The files under the leaves of a plan: whose budgets they come under, and whether they are still there."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

from py4j.java_gateway import is_instance_of

from dpagg.errors import DPError
from dpagg.ledger.names import Accounts, file_account, file_accounts
from dpagg.spark.plans import each

_SOURCES = "org.apache.spark.sql.execution.datasources"
_INPUT_PATHS = "mapreduce.input.fileinputformat.inputdir"


@dataclass(frozen=True)
class Files:
    """`roots` are where a leaf reads, and `listed` the files found there. `by_path` is False if it goes by a name."""

    roots: tuple[str, ...] = ()
    listed: tuple[str, ...] = ()
    by_path: bool = False

    def accounts(self, name: str) -> Accounts:
        """A budget on any of the files, or on any folder above one, applies however they are reached."""
        paths = file_accounts({path: [file_account(path)] for path in self.roots + self.listed})
        always = dict.fromkeys(map(file_account, self.roots)) if self.by_path and self.roots else [name]
        return Accounts(tuple(always)) | Accounts((), paths.always + paths.if_budgeted)


def files_of(spark: Any, leaf: Any) -> Files | None:
    """None if there is no telling what the leaf reads."""
    kind = leaf.nodeName()
    if kind in ("LocalRelation", "Range", "OneRowRelation"):
        return Files()
    if kind in ("LogicalRDD", "ExternalRDD"):
        return Files(listed=tuple(map(_plain, _files_behind(spark, leaf.rdd()))))
    if kind == "HiveTableRelation":
        return _located(leaf.tableMeta())
    if kind == "LogicalRelation":
        named, source = leaf.catalogTable().isDefined(), leaf.relation()
    elif kind == "DataSourceV2Relation":
        named, source = leaf.catalog().isDefined(), leaf.table()
    else:
        return None
    if index := _index(spark, leaf):
        roots = tuple(_plain(path.toString()) for path in each(index.rootPaths()))
        return Files(roots, _listed(spark, index), by_path=not named)
    if kind == "LogicalRelation" and named:
        return _located(leaf.catalogTable().get())
    if kind == "DataSourceV2Relation" and (path := source.properties().get("location") or leaf.options().get("path")):
        return Files((_plain(path),))
    return Files() if named or source.getClass().getSimpleName() in ("JDBCRelation", "JDBCTable") else None


def check_present(spark: Any, frame: Any) -> None:
    """Spark lists a frame's files once, when it is made. File names are public, so this check is free."""
    for leaf in each(frame._jdf.queryExecution().withCachedData().collectLeaves()):
        if (index := _index(spark, leaf)) and not _ignores_missing(spark, leaf):
            for path in _missing(spark, index):
                raise DPError(
                    f"The file {path} is gone, so nothing was charged. Put it back. If the files were rewritten, "
                    "read them again and make the view anew, or run REFRESH TABLE."
                )


def _missing(spark: Any, index: Any) -> Iterator[str]:
    """Of remote files, only the paths given to the reader are tried, as each takes a request."""
    listed = _listed(spark, index)
    yield from (path for path in listed if os.path.isabs(path) and not os.path.exists(path))
    if not all(map(os.path.isabs, listed)):
        hadoop = spark._jsparkSession.sessionState().newHadoopConf()
        yield from (root.toString() for root in each(index.rootPaths()) if not root.getFileSystem(hadoop).exists(root))


def _ignores_missing(spark: Any, leaf: Any) -> bool:
    options = leaf.relation().options() if leaf.nodeName() == "LogicalRelation" else leaf.options().entrySet()
    own = re.search(r"ignoremissingfiles(?: -> |=)(\w+)", options.toString().lower())
    return (own[1] if own else str(spark.conf.get("spark.sql.files.ignoreMissingFiles")).lower()) == "true"


def _index(spark: Any, leaf: Any) -> Any:
    """The listing of a file source, of either version of Spark's interface."""
    kind = leaf.nodeName()
    if kind == "LogicalRelation" and _is(spark, leaf.relation(), f"{_SOURCES}.HadoopFsRelation"):
        return leaf.relation().location()
    if kind == "DataSourceV2Relation" and _is(spark, leaf.table(), f"{_SOURCES}.v2.FileTable"):
        return leaf.table().fileIndex()
    return None


def _listed(spark: Any, index: Any) -> tuple[str, ...]:
    uris = spark._jvm.org.apache.hadoop.util.StringUtils.join("\n", index.inputFiles())
    return tuple(_plain(unquote(uri)) for uri in uris.split("\n") if uri)


def _located(table: Any) -> Files:
    location = table.storage().locationUri()
    return Files((_plain(unquote(location.get().toString())),) if location.isDefined() else ())


def _files_behind(spark: Any, rdd: Any) -> Iterator[str]:
    """An RDD has no plan, but its lineage shows the files that it will read."""
    stack, seen = [rdd], set()
    while stack:
        if (number := (rdd := stack.pop()).id()) in seen:
            continue
        seen.add(number)
        stack += [dependency.rdd() for dependency in each(rdd.dependencies())]
        parts = []
        if _is(spark, rdd, f"{_SOURCES}.FileScanRDD"):
            parts = each(rdd.filePartitions())
        elif _is(spark, rdd, f"{_SOURCES}.v2.DataSourceRDD"):
            parts = [part for split in rdd.partitions() for part in each(split.inputPartition().toList())]
        elif any(_is(spark, rdd, f"org.apache.spark.rdd.{name}") for name in ("HadoopRDD", "NewHadoopRDD")):
            yield from filter(None, rdd.getConf().get(_INPUT_PATHS, "").split(","))
        for part in parts:
            if _is(spark, part, f"{_SOURCES}.FilePartition"):
                yield from (file.toPath().toString() for file in part.files())


def _is(spark: Any, value: Any, name: str) -> bool:
    return bool(is_instance_of(spark.sparkContext._gateway, value, name))


def _plain(path: str) -> str:
    return path.removeprefix("file://").removeprefix("file:")
