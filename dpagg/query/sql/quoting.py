"""Text that the user quoted must still be in quotes in the SQL that we write, or the engine would run it."""

import re

from sqlglot import exp
from sqlglot.dialects.dialect import Dialect
from sqlglot.tokenizer_core import TokenType

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.syntax import render

# A $ is part of a name only after a letter. Anywhere else it could open a string.
_WORD = re.compile(r"\w+|(?![\d$])(?:[\w$]|[^\x00-\x7f\s])+")
_MARK = re.compile(r"__dpagg_text_(\d+)", re.IGNORECASE)
_QUOTED = (TokenType.STRING, TokenType.IDENTIFIER, TokenType.BYTE_STRING, TokenType.RAW_STRING)


def check_stays_text(query: exp.Expr, dialect: str) -> None:
    """sqlglot drops the quotes in places, such as EXTRACT's unit. So mark each text, and see where it comes out."""
    marked = query.copy()
    texts: list[str] = []
    for node in marked.walk():
        for key, text in list(node.args.items()):
            if isinstance(text, str) and _is_users(node) and not _WORD.fullmatch(text):
                node.args[key] = f"__dpagg_text_{len(texts)}"
                texts.append(text)
    for token in Dialect.get_or_raise(dialect).tokenize(render(marked, dialect)) if texts else ():
        if token.token_type not in _QUOTED and (mark := _MARK.search(token.text)):
            raise UnsupportedQueryError(f"dpagg needs a plain word in place of {texts[int(mark[1])][:60]!r}.")


def _is_users(node: exp.Expr) -> bool:
    """Numbers, and keywords such as CURRENT ROW, are the parser's own text."""
    return node.is_string if isinstance(node, exp.Literal) else not isinstance(node, exp.WindowSpec | exp.Join)
