from bayes_arcokrig.io.tables.points import PointTable


def read_inputs(file, names, **options):
    """The inputs of a table, as `predict` reads them."""
    return PointTable.read(file, [names] if isinstance(names, str) else names, **options).inputs
