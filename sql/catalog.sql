-- Every table and view as one JSON value, with what is needed to resolve a name as this connection does.
SELECT to_json({
    'database': current_database(),
    'schema': current_schema(),
    'file_search_path': current_setting('file_search_path'),
    'allows_for_nan': current_setting('parquet_can_have_nan'),
    'dialect': CASE
        WHEN current_setting('current_dialect') IS NOT NULL THEN 'current_dialect'
        WHEN current_setting('dialect_compatibility_mode') <> 'NONE' THEN 'dialect_compatibility_mode'
        WHEN len(current_setting('active_grammar_extensions')) > 0 THEN 'active_grammar_extensions'
    END,
    'parsing': {
        'integer_division': current_setting('integer_division')::VARCHAR,
        'regex_match_operator_semantics': current_setting('regex_match_operator_semantics')::VARCHAR,
        'preserve_identifier_case': current_setting('preserve_identifier_case')::VARCHAR
    },
    'triggered': (SELECT list(table_name) FROM duckdb_triggers()),
    'files': (SELECT list(path) FROM duckdb_databases()),
    'entries': coalesce(list([database_name, schema_name, _entry, sql]), []),
    'path': coalesce(list(DISTINCT [database_name, schema_name])
                     FILTER (in_search_path(database_name, schema_name)), [])
})::VARCHAR AS _catalog
FROM (
    SELECT database_name, schema_name, table_name AS _entry, NULL AS sql FROM duckdb_tables()
    UNION ALL
    SELECT database_name, schema_name, view_name, sql FROM duckdb_views() WHERE NOT internal
)
