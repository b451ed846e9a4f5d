/*
{% for line in comment %}
 *{{ " " ~ line if line }}
{% endfor %}
 *
 * x has the {{ runs.inputs.names | length }} input(s) of one point. mean, lower and upper each get {{ runs.outputs | length }} number(s), and
 * lower and upper may be null. An input that is not finite, or is no label's position, gives NAN.
 * It keeps no state, needs libm and about {{ stack_kb }} kB of stack, and must not be built with -ffast-math.
 */
#ifndef {{ name | upper }}_PREDICT_H
#define {{ name | upper }}_PREDICT_H

#define {{ name | upper }}_INPUTS {{ runs.inputs.names | length }}
#define {{ name | upper }}_OUTPUTS {{ runs.outputs | length }}

#ifdef __cplusplus
extern "C"
#endif
void {{ name }}_predict(const double *x, double *mean, double *lower, double *upper);

#endif
