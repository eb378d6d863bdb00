def query() -> None:
    pass
