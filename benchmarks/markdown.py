"""Lines of a Markdown table."""


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def heading(*names: str) -> str:
    return f"{row(*names)}\n|{'---|' * len(names)}"
