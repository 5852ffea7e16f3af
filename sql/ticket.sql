-- Checks and pays for one dp_ call. The subquery is volatile and reads no group, so DuckDB runs it once
-- per call per execution. It passes the connection's own view of the catalog, since a second connection
-- would miss temporary objects and USE. `questions` are statements that the checker wants bound, not run.
CREATE OR REPLACE TEMP MACRO _dpagg_ticket(_name, _is_numeric, _arguments) AS (
    SELECT _dpagg_issue('$token', current_query_id(), _name, _is_numeric, _arguments, (
        SELECT list_prepend(_catalog, list_transform(
            _dpagg_questions('$token', current_query_id(), current_query(), _catalog),
            lambda _question: json_serialize_plan(_question)::VARCHAR))
        FROM ($catalog)))
);
