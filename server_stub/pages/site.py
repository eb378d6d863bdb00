"""Joining the dashboard to the application."""

from fastapi import FastAPI

from server_stub.pages import assets, login


def add_pages(app: FastAPI) -> None:
    for router in assets.router, login.open_router, login.router:
        app.include_router(router)
