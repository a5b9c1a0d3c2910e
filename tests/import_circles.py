"""A contract for import-linter, whose own `acyclic_siblings` looks at folders and not modules."""

import graphlib

from importlinter import Contract, ContractCheck, fields, output
from importlinter.application.contract_utils import AlertLevel, remove_ignored_imports


class NoCircle(Contract):
    """No module of `packages` imports itself through others, even in a function or for a type."""

    packages = fields.ListField(subfield=fields.StringField())
    ignore_imports = fields.SetField(subfield=fields.ImportExpressionField(), required=False)

    def check(self, graph, verbose):
        remove_ignored_imports(graph, self.ignore_imports, AlertLevel.WARN)
        modules = [name for name in graph.modules if name.partition(".")[0] in self.packages]
        imports = {name: graph.find_modules_directly_imported_by(name) for name in modules}
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            return ContractCheck(kept=False, metadata={"circle": error.args[1][::-1]})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check):
        output.print_error(" -> ".join(check.metadata["circle"]))
