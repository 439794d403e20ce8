"""The links from each cell of a group to all users of a network. Rows are as in ``cells``."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from xlsim.channel.standard.links import StandardLinks
from xlsim.core import ops
from xlsim.core.ops import Tensor
from xlsim.models.alike import signature
from xlsim.models.cells import CellGroup


class GroupLinks:
    """Asks each cell's own channel.

    Attributes:
        images: [C, B, U, 3]: the users' places, or with wrap-around those nearest to each cell.
    """

    def __init__(self, group: CellGroup, images: Tensor, links: list[Any]) -> None:
        self.group, self.images, self._links = group, images, links

    def response(self, shifts: Any = None) -> Tensor:
        """[R, U, M], after the users have moved by ``shifts`` [B, U, 3]."""
        return ops.concatenate([links.response(shifts) for links in self._links], 0)

    def mean_gain(self, h: Tensor | None = None) -> Tensor:
        """[R, U]: the power of ``h = response()`` without fast fading, summed over the elements."""
        if h is None:
            return ops.concatenate([links.mean_gain() for links in self._links], 0)
        pairs = zip(self._links, ops.unstack(self.group.by_cell(h)), strict=True)
        return ops.concatenate([links.mean_gain(own) for links, own in pairs], 0)


class SiteLinks(GroupLinks):
    """Draws the rays of the standard's channel once for each site, and not for each sector."""

    def response(self, shifts: Any = None) -> Tensor:
        return self._site_by_site(lambda sectors: sectors[0].responses_of(sectors, shifts))

    def mean_gain(self, h: Tensor | None = None) -> Tensor:
        return self._site_by_site(lambda sectors: sectors[0].mean_gains_of(sectors))

    def _site_by_site(self, ask: Callable[[list[StandardLinks]], Sequence[Tensor]]) -> Tensor:
        """[R, U, ...], from the answers [B, U, ...] of the sectors of each site."""
        cells_by_site = defaultdict[Hashable, list[int]](list)
        for cell, links in enumerate(self._links):
            cells_by_site[links.ray_settings].append(cell)
        answers: dict[int, Tensor] = {}
        for cells in cells_by_site.values():
            answers.update(zip(cells, ask([self._links[cell] for cell in cells]), strict=True))
        return ops.concatenate([answers[cell] for cell in range(len(answers))], 0)


class SharedLinks(GroupLinks):
    """Asks the first cell's channel for all cells at once."""

    def __init__(self, group: CellGroup, images: Tensor, compiles: bool) -> None:
        self.group, self.images = group, images
        self._channel, self._compiles = group.channels[0], compiles

    def response(self, shifts: Any = None) -> Tensor:
        channel = self._channel

        def propagate(positions: Tensor) -> dict[str, Tensor]:
            h = channel.links(positions).response()
            return {"h": h, "valid": ops.is_finite(ops.real(h[:, :, 0]))}

        run = self.group.runner(propagate, [channel], self._compiles)
        images = self.images if shifts is None else self.images + shifts
        return run(self.group.before_first_array(images))["h"]

    def mean_gain(self, h: Tensor | None = None) -> Tensor:
        return self._channel.links(self.group.before_first_array(self.images)).mean_gain(h)


def group_links(
    group: CellGroup, positions: Tensor, wrap: Any, drops: Tensor, compiles: bool
) -> GroupLinks:
    """The links of a group of cells to the users at ``positions`` [B, U, 3] in some ``drops``."""
    images = group.images(positions, wrap)
    if _are_alike(group.channels):
        return SharedLinks(group, images, compiles)
    links = [
        channel.links(image, drops, dropped_at=positions)
        for channel, image in zip(group.channels, ops.unstack(images), strict=True)
    ]
    share_rays = all(isinstance(one, StandardLinks) for one in links)
    return (SiteLinks if share_rays else GroupLinks)(group, images, links)


def _are_alike(channels: list[Any]) -> bool:
    """Random channels differ from site to site, and polarised ones know the vertical."""
    first = channels[0]
    if first.is_random or first.array.slants:
        return False
    wanted = signature(first)
    return all(signature(channel) == wanted for channel in channels)
