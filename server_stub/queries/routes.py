from fastapi import APIRouter

from server_stub.web import head

router = APIRouter()
router.include_router(head.router)
