---
- name: Read the settings
  hosts: all
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Choose the hosts and read their settings
      ansible.builtin.import_tasks: tasks/choose.yml
      vars:
        fleet_playbook: install

- name: Set up the receiver
  hosts: "{{ groups.fleet_to_install | default([]) | intersect(groups.update_receiver | default([])) or '!all' }}"
  gather_facts: false
  become: true
  any_errors_fatal: true
  force_handlers: true
  tasks:
    - name: Install the receiver
      ansible.builtin.import_tasks: tasks/receiver.yml
    - name: Put TLS in front
      ansible.builtin.import_tasks: tasks/caddy.yml
      when: fleet.tls != 'proxy'
  handlers:
    - name: Restart the receiver
      ansible.builtin.systemd:
        name: update-receiver.service
        state: restarted
        daemon_reload: true
      when: not ansible_check_mode
    - name: Restart Caddy
      ansible.builtin.systemd:
        name: caddy.service
        state: restarted
      when: not ansible_check_mode

- name: Set up the agents
  hosts: "{{ groups.fleet_to_install | default('!all') }}"
  gather_facts: false
  become: true
  tasks:
    - name: Set up the agent
      ansible.builtin.import_tasks: tasks/agent.yml
