{# The study file that `ispec discover` writes for the user to edit. Whatever comes from the data goes through a filter. #}
# Written by `ispec discover`. Check the mutable variables below, then give this file to `ispec run`.
{% if is_from_a_frame %}
# Its table was a DataFrame, which ispec never writes. Save that, and name the file under 'data'.
{% endif %}
{{ opening | block_yaml }}
# Remove any feature that is not known at the time of prediction.
features:
{% for name, definition in features.items() %}
  - {{ ({name: definition} | inline_yaml)[1:-1] if definition else name | inline_yaml }}
{% endfor %}

{% if columns or results.switched_off %}
columns:
{% for name, stated in columns.items() if name not in results.switched_off %}
  {{ name | inline_yaml }}: {{ stated | inline_yaml }}
{% endfor %}
{% for name, fault in results.switched_off.items() %}
{% set why = {Kind.LEAK: "it almost determines the outcome", Kind.TIME: "it is named like the end of a stay"} %}
  {{ name | inline_yaml }}: {{ dict(columns.get(name, {}), use=false) | inline_yaml }}  # {{
    why[fault] ~ ". If it is known in time, write {known_in_time: true} instead" if fault in why
    else "its values are faulty (%s). The report says how to correct them" % fault }}
{% endfor %}

{% endif %}
{% if mutable == "shifted" %}
# Every variable that the graph joins to the site.
mutable: shifted
{% else %}
# The variables whose mechanisms may differ at another site: local habits, and not disease.
{# An empty list needs brackets, and in either form removing a # must be enough to add a name. #}
mutable:{{ " [" if not mutable }}
{% for name in mutable %}
  - {{ name | inline_yaml }}{{ "  # " ~ evidence[name] if name in evidence }}
{% endfor %}
{% for threat in results.threats if (threat.is_likely_habit or threat.is_for_the_user) and threat.variable not in mutable %}
{% if loop.first %}
  ## For you to settle. If one is a habit and not disease, remove its first #.
{% endif %}
  # {{ ("- %s" if mutable else "%s,") % threat.variable | inline_yaml }}  # {{ evidence[threat.variable] }}
{% endfor %}
{% if not mutable %}
  ]
{% endif %}
{% endif %}

# auto guards each habit as far as these sites give reason. full withstands any change, even a reversal.
protection: {{ protection | inline_yaml }}
# The model that goes into model/.
save: {{ results.study.save | inline_yaml }}

# What you know about causes. The guarantee will rest on it.
knowledge:
{% for key, value in knowledge.items() %}
  {{ key }}: {{ value | inline_yaml }}
{% endfor %}
{# A suggestion stays a comment: a model's assurance must never rest on a guess that looks like knowledge. #}
{% if seems_to_affect and "affects" not in knowledge %}
  # What each habit seems to move. If you know that this is right and complete, remove the #.
  # affects: {{ seems_to_affect | inline_yaml }}
{% endif %}
{% for key, example in [
  ("causes_nothing", '["a habit"]'),
  ("cannot_cause", '[["not the cause", "of this"]]'),
  ("tiers", '[["first", "also first"], ["later"]]'),
] if key not in knowledge %}
  # {{ key }}: {{ example }}
{% endfor %}

{{ others | block_yaml if others -}}
{% for key, example in [
  ("discovery", "{method: score, bootstrap: 50}"),
  ("evaluation", "{repeats: 20}"),
  ("subgroups", '{"a category": [], "a number": [65, 80]}'),
] if key not in others %}
{% if loop.first %}
# Other settings that you may want:
{% endif %}
# {{ key }}: {{ example }}
{% endfor %}
