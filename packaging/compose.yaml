# In this folder: docker compose up --detach --build
services:
  receiver:
    build:
      context: ..
      dockerfile: packaging/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
    restart: unless-stopped
    # It speaks plain HTTP, so only a reverse proxy on this host should reach it.
    ports:
      - "127.0.0.1:8080:8080"
    # Any flag of `serve` can stand here. A name alone takes its value from your shell, or from .env.
    environment:
      - UPDATE_RECEIVER_FEEDS=${UPDATE_RECEIVER_FEEDS:-true}
      - UPDATE_RECEIVER_NOTIFY
      - UPDATE_RECEIVER_PUBLIC_URL
    volumes:
      - data:/var/lib/update-receiver
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 20s

volumes:
  data:
    name: update-receiver
