# Settings > Dashboards > Add dashboard > from scratch; then Edit > Raw configuration editor, and paste.
# With another base_topic, replace "packgate_" throughout. Packs are found by themselves.
title: Battery
views:
  - title: Battery
    path: battery
    icon: mdi:home-battery
    cards:
      - type: conditional
        conditions:
          - condition: state
            entity: binary_sensor.packgate_problem
            state_not: "off"
        card:
          type: markdown
          content: |
            {% if not has_value('binary_sensor.packgate_problem') -%}
            <ha-alert alert-type="error">The gateway is offline.</ha-alert>
            {% else -%}
            {% if has_value('sensor.packgate_alarms') and not is_state('sensor.packgate_alarms', 'OK') -%}
            <ha-alert alert-type="error">{{ states('sensor.packgate_alarms') | e }}</ha-alert>
            {% endif -%}
            {% for notice in state_attr('sensor.packgate_notice_count', 'notices') or [] -%}
            <ha-alert alert-type="warning">{{ notice | e }}</ha-alert>
            {% endfor -%}
            {% endif %}

      - type: markdown
        title: Limits, and why
        content: |
          {% if has_value('sensor.packgate_charge_current_limit_a') -%}
          **Charge up to {{ states('sensor.packgate_charge_current_limit_a') }} A**
          {{ states('sensor.packgate_charge_limit_reason') | e }}

          **Discharge up to {{ states('sensor.packgate_discharge_current_limit_a') }} A**
          {{ states('sensor.packgate_discharge_limit_reason') | e }}

          **Charge to {{ states('sensor.packgate_charge_voltage_limit_v') }} V** ({{ states('sensor.packgate_charge_phase') }})
          {{ states('sensor.packgate_charge_voltage_reason') | e }}
          {%- else -%}
          No limits are known.
          {%- endif %}

      - type: vertical-stack
        cards:
          - type: gauge
            entity: sensor.packgate_soc_pct
            name: State of charge
            min: 0
            max: 100
            severity: { red: 0, yellow: 15, green: 30 }
          - type: glance
            columns: 3
            entities:
              - { entity: sensor.packgate_power_w, name: Power }
              - { entity: sensor.packgate_voltage_v, name: Voltage }
              - { entity: sensor.packgate_remaining_kwh, name: Stored }
              - { entity: sensor.packgate_cell_delta_mv, name: Cell spread }
              - { entity: sensor.packgate_cell_max_temperature_c, name: Hottest cell }
              - { entity: sensor.packgate_packs_online, name: Packs online }

      - type: markdown
        title: Packs
        content: |
          | Pack | % | A | Cells, mV | °C | |
          |:--|--:|--:|--:|--:|:--|
          {% for name in integration_entities('mqtt') | select('match', 'sensor[.]packgate_pack_.+_alarms$') -%}
          {% set pack = name[:-6] -%}
          | {{ name[21:-7] }}
          {%- if has_value(pack ~ 'voltage_v') %} | {{ states(pack ~ 'soc_pct') }} | {{ states(pack ~ 'current_a') }}
          {{- ' | ' ~ states(pack ~ 'cell_min_mv') }}–{{ states(pack ~ 'cell_max_mv') }}
          {{- ' | ' ~ states(pack ~ 'cell_max_temperature_c') }} | {{ states(name) | e }} |
          {% else %} | | | | | **offline** |
          {% endif -%}
          {% endfor %}

      # Delete this card if [mqtt] controls = false.
      - type: entities
        title: Controls
        show_header_toggle: false
        entities:
          - { entity: switch.packgate_charge_enabled, name: Charging allowed }
          - { entity: switch.packgate_discharge_enabled, name: Discharging allowed }
          - { entity: number.packgate_max_charge_current_a, name: Charge cap (2000 is none) }
          - { entity: number.packgate_max_discharge_current_a, name: Discharge cap (2000 is none) }
          - { entity: number.packgate_soc_ceiling_pct, name: SOC ceiling }
          - { entity: number.packgate_soc_floor_pct, name: SOC floor }
          - { entity: button.packgate_full_charge, name: Full charge now }
          - { entity: button.packgate_full_charge_off, name: Cancel it }
          - { entity: switch.packgate_grid_charge, name: Charge from the grid }
          - { entity: number.packgate_max_charge_voltage_v, name: Voltage cap (120 is none) }
          - { entity: button.packgate_wake, name: Wake }

      - type: history-graph
        title: Current and limits
        hours_to_show: 24
        entities:
          - { entity: sensor.packgate_current_a, name: Current }
          - { entity: sensor.packgate_charge_current_limit_a, name: Charge limit }
          - { entity: sensor.packgate_discharge_current_limit_a, name: Discharge limit }
          - { entity: sensor.packgate_charge_limit_reason, name: Charge }
          - { entity: sensor.packgate_discharge_limit_reason, name: Discharge }

      - type: history-graph
        title: Cells
        hours_to_show: 24
        entities:
          - { entity: sensor.packgate_cell_max_mv, name: Highest }
          - { entity: sensor.packgate_cell_min_mv, name: Lowest }

      - type: statistics-graph
        title: Energy by day
        chart_type: bar
        period: day
        days_to_show: 14
        stat_types: [change]
        entities:
          - { entity: sensor.packgate_energy_charged_kwh, name: In }
          - { entity: sensor.packgate_energy_discharged_kwh, name: Out }
