"""From a formula's text to its terms, and a plain answer to syntax that has no meaning here."""

import difflib
import keyword
import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from shrinkzoo.models.data.inputs import listed

PIECE = re.compile(r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>[^`]*)`|(?P<word>[\w.]+)""")
ALIAS = re.compile(r"_shrinkzoo_\d+_")
NUMBER = re.compile(r"[\d.]+(e\d*)?")
PYTHON_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "True", "False", "None"}
"""Unless they are in backticks, these keep their meaning even if a column has that name."""
INSTEAD = {
    "offset": 'Pass it to the model, as in formula.model(prior, offset=np.log(data["exposure"]))',
    "cbind": "Write y1 + y2 ~ ... for several responses. For counts of successes, make them the response "
    'and pass family="binomial" and trials= to the model',
    "factor as.factor ordered as.ordered as.character": "Write C(x)",
    "relevel": 'Write C(x, contr.treatment("level"))',
    "as.numeric as.integer": "Convert the column first, with pd.to_numeric",
    "ns": 'Write cr(x, df=4, constraints="center") for a natural spline',
    "s te ti t2 lo rcs": "Write bs(x, df=5) for a spline, which is shrunk as a group",
    "c": "Write a list, such as [1, 2]",
    "ifelse": "Write np.where(condition, a, b)",
    "pmin pmax": "Write np.minimum or np.maximum",
    "cut": "Write C(np.digitize(x, [10, 20]))",
    "interaction": "Write a:b",
    "sd": "Write scale(x), or x.std()",
    "is.na": "Write np.isnan(x)",
    "Surv": "It must be the whole response, as in Surv(time, event) ~ .",
    "strata cluster": "The cox family has one baseline. Add the factor to the covariates",
    "Error": "Add the factor as a term, or write a random effect in your own PyMC model",
}
"""What to write in place of R's functions."""
HABITS = {name: advice for names, advice in INSTEAD.items() for name in names.split()}


@dataclass(frozen=True)
class Part:
    """One of the things that a term multiplies: a column, a Python expression or a number."""

    name: str
    source: str
    """Python, in which a column with an awkward name is ``Q("name")``."""
    is_number: bool = False


Term = tuple[Part, ...]


def is_intercept(term: Term) -> bool:
    return all(part.is_number for part in term)


def term_name(term: Term) -> str:
    shown = [f"`{p.name}`" if ":" in p.name and p.source == f"Q({p.name!r})" else p.name for p in term]
    return ":".join(shown)


def no_column(name: str, columns: Iterable[str]) -> ValueError:
    columns = list(columns)
    close = difflib.get_close_matches(name, columns, 1)
    close = close or [column for column in columns if name in re.split(r"\W+", column)]
    hint = f"Did you mean `{close[0]}`?" if close else f"It has {listed(columns, 8)}."
    return ValueError(f"The formula names {name!r}, but data has no such column. {hint}")


class Parser:
    """Formulaic sees a plain alias for each awkward name, since it garbles some of those in backticks."""

    def __init__(self, columns: Iterable[str]) -> None:
        self.aliases = {
            name: name if _is_plain(name) else f"_shrinkzoo_{place}_" for place, name in enumerate(columns)
        }
        self.columns = {alias: name for name, alias in self.aliases.items()}

    def sides(self, formula: Any) -> tuple[str, str]:
        """The text on each side of the tilde."""
        bare = PIECE.sub(lambda piece: "x" * len(piece[0]), formula) if isinstance(formula, str) else ""
        left, tilde, right = bare.partition("~")
        if not tilde or not left.strip():
            raise ValueError(f'formula needs a response, as in "y ~ a + b", and is {formula!r}.')
        if not right.strip():
            raise ValueError("formula has no terms to select among.")
        return formula[: len(left)], formula[len(left) + 1 :]

    def survival(self, text: str) -> tuple[str, str | None]:
        """The time and the event of Surv(time, event). Any other response is returned whole, with None."""
        bare = PIECE.sub(lambda piece: piece[0] if piece["word"] else "x" * len(piece[0]), text)
        if (call := re.fullmatch(r"\s*Surv\((.*)\)\s*", bare, re.DOTALL)) is None:
            return text, None
        start, end = call.span(1)
        depth = np.cumsum([(mark in "([") - (mark in ")]") for mark in bare])
        commas = [at for at in range(start, end) if bare[at] == "," and depth[at] == 1]
        if len(commas) != 1:
            raise ValueError("Surv() takes a time and an event. Other kinds of censoring are not supported.")
        return f"I({text[start : commas[0]]})", f"I({text[commas[0] + 1 : end]})"

    def responses(self, text: str) -> list[Term]:
        operators = {token.token for token in self._tokens(text) if token.kind.value == "operator"}
        if operators - {"+", ":"}:
            raise ValueError(
                f"The response {text.strip()!r} is not arithmetic: in a formula, operators join terms. "
                f"Write I({text.strip()}) to compute it. For successes out of trials, pass trials= to model."
            )
        return [term for term in self.terms(text) if not is_intercept(term)]

    def terms(self, text: str, used: Iterable[str] = ()) -> list[Term]:
        """The terms of one side, with the intercept. A dot stands for the columns that are not ``used``."""
        import formulaic  # Slow to import.

        self._check(self._tokens(text))
        taken = set(used)
        others = [alias for name, alias in self.aliases.items() if name not in taken]
        try:
            context = {"__formulaic_variables_available__": others}
            parsed: Any = formulaic.Formula(self._aliased(text), _context=context)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise self._unreadable(text, error) from error
        return [tuple(self._part(factor) for factor in term.factors) for term in parsed]

    def _aliased(self, text: str) -> str:
        def replace(piece: re.Match[str]) -> str:
            if (name := piece["quoted"]) is not None:
                if name not in self.aliases:
                    raise no_column(name, self.aliases)
                return f" {self.aliases[name]} "
            word = piece["word"]
            if word is None or word in PYTHON_WORDS or NUMBER.fullmatch(word):
                return piece[0]
            if not text.startswith("(", piece.end()):
                return self.aliases.get(word, word)
            if word in HABITS:
                raise ValueError(f"{word}() is not supported in a formula. {HABITS[word]}.")
            return word

        return PIECE.sub(replace, text)

    def _restored(self, text: str) -> str:
        return ALIAS.sub(lambda alias: f"`{self.columns[alias[0]]}`", text)

    def _tokens(self, text: str) -> list[Any]:
        from formulaic.errors import FormulaicError
        from formulaic.parser.algos import tokenize

        try:
            return list(tokenize(self._aliased(text)))
        except FormulaicError as error:
            raise self._unreadable(text, error) from error

    def _check(self, tokens: list[Any]) -> None:
        operators = "".join(token.token for token in tokens if token.kind.value == "operator")
        if "|" in operators:
            raise ValueError(
                "formula has a |, but random effects and formulas of several parts are not supported. "
                "For (1 | site), add C(site) as a term, which is shrunk as a group; or write the effect in "
                "your own PyMC model and pass it as offset=."
            )
        if "~" in operators:
            raise ValueError("formula has more than one ~. For several responses, write y1 + y2 ~ a + b.")
        if "$" in operators:
            raise ValueError("formula has a $. Name the column alone, in backticks if the $ is part of it.")
        for token, following in zip(tokens, [*tokens[1:], None], strict=True):
            name = token.token
            if token.kind.value == "name" and name not in self.columns and name not in self.aliases:
                if following is not None and following.token == "(":
                    raise ValueError(f"formula has a space between {name} and its bracket. Remove it.")
                raise no_column(name, self.aliases)
            single = token.kind.value in ("name", "python")
            if single and following is not None and following.token in ("^", "**"):
                name = self._restored(name)
                warnings.warn(
                    f"In a formula, {following.token} crosses terms, so it leaves {name} as it is. "
                    f"For a square, write I({name}**2).",
                    stacklevel=4,
                )

    def _part(self, factor: Any) -> Part:
        if factor.eval_method.value == "literal":
            return Part(factor.expr, factor.expr, is_number=True)
        if factor.eval_method.value == "lookup":
            name = self.columns.get(factor.expr, factor.expr)
            return Part(name, f"Q({name!r})")
        source = ALIAS.sub(lambda alias: f"Q({self.columns[alias[0]]!r})", factor.expr)
        return Part(self._restored(factor.expr), source)

    def _unreadable(self, text: str, error: Exception) -> ValueError:
        reason = self._restored(str(error).splitlines()[0]).replace(" (<unknown>, line 1)", "")
        return ValueError(
            f"The formula cannot be read at {text.strip()!r}: {reason.rstrip('.')}. Join terms with +, put "
            "arithmetic and comparisons inside I(), in Python, and put awkward column names in backticks."
        )


def _is_plain(name: str) -> bool:
    # Python reads some letters, such as the micro sign, as others.
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
