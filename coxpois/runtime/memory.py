"""The memory budget, and how each stage takes its share of it."""

from dataclasses import dataclass

from coxpois.errors import BudgetError
from coxpois.runtime.limits import available_memory

FEWEST_ROWS = 500  # below this, a batch is all overhead


@dataclass(frozen=True)
class Budget:
    """Bytes for data. Stages that do not run at once take shares that add up to more than 1."""

    total: int
    block_rows: int = 32_768  # enough that a block's fixed costs are small beside its rows'

    @classmethod
    def of(cls, memory: int | None) -> "Budget":
        return cls(memory or available_memory() // 2)

    def share(self, fraction: float) -> int:
        return int(self.total * fraction)

    def require(self, needed: float, fraction: float, what: str) -> None:
        """Refuse the run, and say what --memory would do, unless `needed` bytes fit in this share."""
        if needed > self.share(fraction):
            raise BudgetError(
                f"--memory {size_label(self.total)} is too little for {what}. "
                f"Give at least --memory {size_label(1.1 * needed / fraction + 1e6)}."
            )

    def rows(self, row_bytes: float, fraction: float, what: str) -> int:
        """How many rows fit in this share."""
        self.require(FEWEST_ROWS * row_bytes, fraction, what)
        return int(self.share(fraction) // row_bytes)


def size_label(size: float) -> str:
    return f"{size / 1e9:.1f}GB" if size >= 2e9 else f"{size / 1e6:.0f}MB"


def row_bytes(columns: int) -> int:
    """Memory for one row while it is prepared: three copies of its values, and the indices that sort and link it."""
    return 24 * columns + 300
