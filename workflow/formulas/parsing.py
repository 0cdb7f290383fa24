"""From a formula's text to its terms, by formulaic's grammar, and a plain answer to what has no meaning."""

import ast
import difflib
import keyword
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from shrinkzoo.formulas.algebra import expanded
from shrinkzoo.models.inputs.tables import listed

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
    "Surv": "It must be the whole response, as in Surv(time, event) ~ a + b",
    "strata cluster": "The cox family has one baseline. Add the factor to the covariates",
    "Error": "Write (1 | site) for a random effect",
}
"""What to write in place of R's functions."""
HABITS = {name: advice for names, advice in INSTEAD.items() for name in names.split()}


class Part(NamedTuple):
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
        left, tilde, _ = bare.partition("~")
        if not tilde or not left.strip():
            raise ValueError(f'formula needs a response, as in "y ~ a + b", and is {formula!r}.')
        return formula[: len(left)], formula[len(left) + 1 :]

    def responses(self, text: str) -> tuple[list[Term], Term | None]:
        """They, and the event if the response is Surv(time, event)."""
        with self._reading(text):
            tokens = self._tokens(text, include_intercept=False)
        if len(tokens) == 1 and tokens[0].token.startswith("Surv("):
            match ast.parse(tokens[0].token, mode="eval").body:
                case ast.Call(ast.Name(), [time, event], []):
                    time_part, event_part = (self._python(f"I({ast.unparse(x)})") for x in (time, event))
                    return [(time_part,)], (event_part,)
            raise ValueError("Surv() takes a time and an event. Other kinds of censoring are not supported.")
        if {token.token for token in tokens if token.kind.value == "operator"} - {"+", ":", "."}:
            raise ValueError(
                f"The response {text.strip()!r} is not arithmetic: in a formula, operators join terms. "
                f"Write I({text.strip()}) to compute it. For successes out of trials, pass trials= to model."
            )
        return [term for term in self.terms(text) if not is_intercept(term)], None

    def terms(self, text: str, used: Collection[str] = ()) -> list[Term]:
        """The terms of one side, with the intercept. A dot stands for the columns that are not ``used``."""
        others = [alias for name, alias in self.aliases.items() if name not in used]
        with self._reading(text):
            tokens = self._tokens(text)
            self._check(tokens)
            return [tuple(map(self._part, term.factors)) for term in expanded(tokens, others)]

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
            if word in HABITS and word != "Surv":
                raise ValueError(f"{word}() is not supported in a formula. {HABITS[word]}.")
            return word

        return PIECE.sub(replace, text)

    def _restored(self, text: str) -> str:
        return ALIAS.sub(lambda alias: f"`{self.columns[alias[0]]}`", text)

    def _tokens(self, text: str, include_intercept: bool = True) -> list[Any]:
        from formulaic.parser import DefaultFormulaParser  # Slow to import.

        return list(DefaultFormulaParser(include_intercept=include_intercept).get_tokens(self._aliased(text)))

    def _check(self, tokens: list[Any]) -> None:
        operators = "".join(token.token for token in tokens if token.kind.value == "operator")
        if "|" in operators:
            raise ValueError(
                "formula has a | that is not a term of its own. Add varying effects in brackets, as in "
                "y ~ a + (1 | site) or (x | site)."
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
        return self._python(factor.expr)

    def _python(self, code: str) -> Part:
        return Part(self._restored(code), ALIAS.sub(lambda alias: f"Q({self.columns[alias[0]]!r})", code))

    @contextmanager
    def _reading(self, text: str) -> Iterator[None]:
        from formulaic.errors import FormulaicError

        try:
            yield
        except (FormulaicError, SyntaxError) as error:
            reason = self._restored(str(error).splitlines()[0]).replace(" (<unknown>, line 1)", "")
            raise ValueError(
                f"The formula cannot be read at {text.strip()!r}: {reason.rstrip('.')}. Join terms with +, "
                "put arithmetic and comparisons inside I(), in Python, and put awkward column names in "
                "backticks."
            ) from error


def _is_plain(name: str) -> bool:
    # Python reads some letters, such as the micro sign, as others.
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)
