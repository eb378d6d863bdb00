---
namespace: update_agent
name: fleet
version: 0.3.0
description: Rolls out update-agent and its receiver, and patches the hosts that you name
readme: README.md
authors:
  - The update-agent project
license:
  - MIT
tags:
  - linux
  - security
