"""The product with the recurrent weights in torch operations: dense, or over the links."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..functional._network import Network, acting_links, bag_starts, dense_weights, spread_rows

Product = Callable[[Tensor], Tensor]  # rates (M, B, N) -> A rates, for all reservoirs at once


def dense_product(network: Network) -> Product:
    weight = dense_weights(network).mT
    return lambda rates: torch.bmm(rates, weight)


def differentiable_product(network: Network) -> Product:
    """A sparse product with derivatives of every order and mode, which `embedding_bag` lacks."""
    target, source = _flat(network, network.link_target), _flat(network, network.link_source)
    weight = network.link_weight.reshape(-1, 1)

    def product(rates: Tensor) -> Tensor:
        table = _table(rates)
        terms = table.index_select(0, source) * weight
        rows = target.unsqueeze(1).expand_as(terms)
        return _from_table(torch.zeros_like(table).scatter_add(0, rows, terms), rates)

    return product


class BagProduct:
    """The sparse product as weighted bags of embeddings, one bag for each neuron.

    Attributes:
        network: The same reservoirs, with their links in the order of the bags.
        order: Where each of those links stood before, (M, L).
        weight: The weights (M, L) in use, which adaptation replaces.
    """

    def __init__(self, network: Network) -> None:
        size, acting = network.leak.shape[1], acting_links(network)
        rows = spread_rows(network.link_target, acting, size)
        # A spare link reads the neuron that it joins, so that it carries no NaN to another.
        source = torch.where(acting, network.link_source, rows)
        rows, self.order = rows.sort(dim=1, stable=True)
        self.weight = network.link_weight.gather(1, self.order)
        self.network = network._replace(
            link_target=rows,
            link_source=source.gather(1, self.order),
            link_weight=self.weight,
            link_inhibitory=network.link_inhibitory.gather(1, self.order),
        )
        self._columns = _flat(network, self.network.link_source)
        self._starts = bag_starts(rows, size)

    def __call__(self, rates: Tensor) -> Tensor:
        weight = self.weight.flatten()
        sums = embedding_bag(
            self._columns, _table(rates), self._starts, mode="sum", per_sample_weights=weight
        )
        return _from_table(sums, rates)


def _flat(network: Network, neurons: Tensor) -> Tensor:
    """Indices into the reservoirs taken as one block-diagonal matrix."""
    members, size = network.leak.shape
    return (neurons + torch.arange(members, device=neurons.device).unsqueeze(1) * size).flatten()


def _table(rates: Tensor) -> Tensor:
    members, batch, size = rates.shape
    return rates.mT.reshape(members * size, batch)


def _from_table(table: Tensor, like: Tensor) -> Tensor:
    members, batch, size = like.shape
    return table.view(members, size, batch).mT
