/*
{% for line in comment %}
 *{{ " " ~ line if line }}
{% endfor %}
 */
#include <math.h>

void {{ name }}_predict(const double *x, double *mean, double *lower, double *upper);

{% for function, formula in functions.items() %}
static inline double {{ function }}(double a{{ ", double b" if "b" in formula }}) { return {{ formula }}; }
{% endfor %}
{% if "solve(" in body %}

/* Forward substitution in each of some vectors, with a lower triangle that is packed by rows. */
static void solve(const double *triangle, double *v, long n, long vectors)
{
    for (; vectors > 0; vectors--, v += n) {
        const double *row = triangle;
        for (long i = 0; i < n; row += ++i) {
            double s = v[i];
            for (long j = 0; j < i; j++) s -= row[j] * v[j];
            v[i] = s / row[i];
        }
    }
}
{% endif %}

{% for table in writer.tables %}
{{ table }}
{% endfor %}

void {{ name }}_predict(const double *x, double *mean, double *lower, double *upper)
{
{% for array, length in writer.arrays.items() %}
    double {{ array }}[{{ length }}];
{% endfor %}
{{ body }}
}
