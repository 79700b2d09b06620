"""Several models' hazard ratios: as a table with a column for each model, and as one forest plot."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from coxpois.inference.effects import Effect, with_increment
from coxpois.inference.record import Record
from coxpois.output.journal import Cell, JournalTable, Row
from coxpois.output.plots.chart import Chart
from coxpois.output.ratio_table import RatioLine, RatioTable, effect_line, ratio_text
from coxpois.output.small_cells import HIDDEN
from coxpois.output.wording import is_poisson, measure


@dataclass(frozen=True)
class SideBySide:
    records: Mapping[str, Record]
    effects: Mapping[str, Sequence[Effect]]
    hidden: Collection[str] = ()  # the models whose counts --min-cell hides
    notes: Sequence[str] = ()

    def _count(self, model: str, number: Cell | None) -> Cell:
        return HIDDEN if model in self.hidden else "" if number is None else number

    def _name(self, model: str) -> str:
        return model if self.records[model]["converged"] else f"{model} (NOT CONVERGED)"

    @property
    def _measure(self) -> str:
        return " or ".join(dict.fromkeys(map(measure, self.records.values())))

    def _listed(self) -> list[tuple[str, Effect]]:
        pairs = ((model, effect) for model, effects in self.effects.items() for effect in effects)
        return [(model, effect) for model, effect in pairs if effect.kind not in ("basis", "product")]

    def journal(self) -> JournalTable:
        """Models share a row only where their ratios are for the same people and the same increment."""
        sections: dict[str, dict[str, dict[str, str]]] = {}
        for model, effect in self._listed():
            section = sections.setdefault(effect.heading or effect.full_label, {})
            section.setdefault(effect.level, {})[model] = ratio_text(effect.estimate, effect.kind)
        rows = []
        for heading, levels in sections.items():
            lines: dict[str, dict[str, str]] = {"": {}, **levels}
            rows += [
                Row([level or heading, *(cells.get(model, "") for model in self.records)], bool(level))
                for level, cells in lines.items()
            ]
        records = self.records.values()
        unit = "People" if all(record["roles"]["id"] for record in records) else "Rows"
        counted = "Cells" if all(map(is_poisson, records)) else unit
        sizes = [record["people"] if unit == "People" else record["rows"] for record in records]
        rows.append(Row([counted, *map(self._count, self.records, sizes)]))
        rows.append(Row(["Events", *map(self._count, self.records, (record["events"] for record in records))]))
        title = f"{self._measure.capitalize()} (95% confidence interval), by model"
        return JournalTable(title, ["", *map(self._name, self.records)], rows, self.notes)

    def chart(self) -> Chart:
        """Each ratio's models together. One that holds for only some people says for whom."""
        sections: dict[str, list[RatioLine]] = {}
        for model, effect in self._listed():
            if effect.kind != "reference":
                line = replace(effect_line(effect, self._name(model) + effect.where, True), p=None)
                events = effect.events if effect.where and effect.by_group else self.records[model]["events"]
                sections.setdefault(with_increment(effect.name, effect.estimate), []).append(
                    replace(line, events=self._count(model, events))
                )
        title = self._measure.capitalize()
        if len(sections) == 1:
            ((name, lines),) = sections.items()
            title, lines = f"{title} for {name}", [replace(line, indent=False) for line in lines]
        else:
            lines = [line for name, group in sections.items() for line in (RatioLine(name), *group)]
        return RatioTable(title, lines, self._measure, first="Model").chart()
