"""The plugin for dbt-duckdb. In profiles.yml: plugins: [{module: dpagg.dbt, config: {ledger: budget.ledger}}]."""

from typing import Any

from dbt.adapters.duckdb.plugins import BasePlugin

from dpagg.duckdb.plugin import register

__all__ = ["Plugin"]


class Plugin(BasePlugin):  # type: ignore[misc]
    def initialize(self, plugin_config: dict[str, Any]) -> None:
        self._options = {name: plugin_config.get(name) for name in ("ledger", "require_budget")}

    def configure_cursor(self, cursor: Any) -> None:
        register(cursor, **self._options)
