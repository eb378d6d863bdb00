---
# Before any host is reached. Facts that a host returns outrank the inventory, but not a registered result.
- name: Read --limit  # noqa: run-once[task]
  update_agent.fleet.choose_hosts:
    playbook: "{{ fleet_playbook }}"
  run_once: true
  register: fleet_limit

- name: Say why there is nothing to do  # noqa: run-once[task]
  ansible.builtin.debug:
    msg: "{{ fleet_limit.nothing_to_do }}"
  run_once: true
  when: fleet_limit.nothing_to_do is defined

- name: Stop when there is nothing to do
  ansible.builtin.meta: end_play
  when: fleet_limit.nothing_to_do is defined

- name: Check the variables
  update_agent.fleet.read_settings:
    playbook: "{{ fleet_playbook }}"
  register: fleet
  when: inventory_hostname in fleet_limit.hosts

- name: Note the hosts
  ansible.builtin.group_by:
    key: fleet_to_{{ fleet_playbook }}
  changed_when: false
  when: inventory_hostname in fleet_limit.hosts
