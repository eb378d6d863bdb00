---
- name: Install the agent's package
  update_agent.fleet.install_package:
    packages: "{{ fleet.packages }}"

- name: Fetch the certificate of Caddy's own CA  # noqa: run-once[task]
  ansible.builtin.slurp:
    src: /var/lib/caddy/.local/share/caddy/pki/authorities/local/root.crt
  delegate_to: "{{ fleet.receiver }}"
  run_once: true
  register: fleet_authority
  ignore_errors: "{{ ansible_check_mode }}"
  when: fleet.tls == 'internal'

- name: Set it up, and send a report
  update_agent.fleet.agent_setup: &setup
    url: "{{ fleet.url }}"
    hostname: "{{ inventory_hostname }}"
    tags: "{{ fleet.tags }}"
    config: "{{ fleet.config }}"
    ca_base64: "{{ fleet_authority.content | default(fleet.ca_base64) }}"
  register: fleet_setup

- name: Give it a token
  when: fleet_setup.needs_token
  block:
    # What no_log hides, the task after it says.
    - name: Have the receiver make a token
      update_agent.fleet.host_token:
        hostname: "{{ inventory_hostname }}"
      delegate_to: "{{ fleet.receiver }}"
      register: fleet_token
      no_log: true
      failed_when: false

    - name: Stop if it made none
      ansible.builtin.fail:
        msg: "{{ fleet_token.msg | default('The receiver made no token.') }}"
      when: fleet_token.secret is undefined

    - name: Set it up with that token, and send the first report
      update_agent.fleet.agent_setup:
        <<: *setup
        token: "{{ fleet_token.secret }}"
      register: fleet_first
      no_log: true
      failed_when: false

    - name: Stop if that failed
      ansible.builtin.fail:
        msg: "{{ fleet_first.msg | default('The agent was not set up.') }}"
      when: not fleet_first.reported | default(false)

- name: Say what needs a look
  ansible.builtin.debug:
    msg: "{{ fleet_setup.notes + fleet_first.notes | default([]) | difference(fleet_setup.notes) }}"
  when: (fleet_setup.notes + fleet_first.notes | default([])) | length > 0
