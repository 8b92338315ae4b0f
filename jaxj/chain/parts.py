"""All that a table's law is made of."""

from typing import NamedTuple

from jaxj.chain.chain import Chain
from jaxj.chain.frames import Layout
from jaxj.chain.schema import Schema
from jaxj.statistics.normal import Normal


class Parts(NamedTuple):
    """`order` holds the index in the table of each link's column."""

    schema: Schema
    layout: Layout
    order: tuple[int, ...]
    chain: Chain
    copula: Normal
