/* FMI 2.0, for model exchange and co-simulation, around a predictor with no state. The standard's
 * types are written as the plain C that they stand for, so that it builds without its headers. */
#include <stdlib.h>
#include <string.h>

#include "{{ name }}.c"

#define INPUTS {{ inputs | length }}
#define OUTPUTS {{ outputs }}
#define GUID "{{ guid }}"
enum { OK, DISCARD = 2, ERROR };

#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#if defined(FMI2_FUNCTION_PREFIX)
#define FMI(type, function) type JOIN(FMI2_FUNCTION_PREFIX, fmi2##function)
#elif defined(_WIN32)
#define FMI(type, function) __declspec(dllexport) type fmi2##function
#else
#define FMI(type, function) __attribute__((visibility("default"))) type fmi2##function
#endif

/* A value reference is a position in `values`: the inputs, the means, the lower and upper ends. */
typedef struct {
    double values[INPUTS + 3 * OUTPUTS];
    int has_mean, has_ends;
} Model;

static const double start[] = { {{ inputs | map(attribute="start") | join(", ") }} };

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(int, Reset)(Model *m)
{
    memcpy(m->values, start, sizeof start);
    m->has_mean = m->has_ends = 0;
    return OK;
}

FMI(void *, Instantiate)(const char *name, int type, const char *guid, const char *resources,
                         const void *callbacks, int visible, int logging)
{
    Model *m = guid && !strcmp(guid, GUID) ? calloc(1, sizeof *m) : NULL;
    if (m) memcpy(m->values, start, sizeof start);
    return m;
}

FMI(void, FreeInstance)(Model *m) { free(m); }

FMI(int, SetReal)(Model *m, const unsigned *references, size_t count, const double *values)
{
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= INPUTS) return ERROR;
        if (m->values[references[k]] != values[k]) m->has_mean = m->has_ends = 0;
        m->values[references[k]] = values[k];
    }
    return OK;
}

FMI(int, GetReal)(Model *m, const unsigned *references, size_t count, double *values)
{
    double *mean = m->values + INPUTS;
    for (size_t k = 0; k < count; k++) {
        int is_end = references[k] >= INPUTS + OUTPUTS;
        if (references[k] >= INPUTS + 3 * OUTPUTS) return ERROR;
        if (references[k] >= INPUTS && !(is_end ? m->has_ends : m->has_mean)) {
            {{ name }}_predict(m->values, mean, is_end ? mean + OUTPUTS : NULL,
                is_end ? mean + 2 * OUTPUTS : NULL);
            m->has_mean = 1;
            m->has_ends = is_end;
        }
        values[k] = m->values[references[k]];
    }
    return OK;
}

typedef struct { int flags[5]; double time; } EventInfo;
FMI(int, NewDiscreteStates)(Model *m, EventInfo *info) { memset(info, 0, sizeof *info); return OK; }

FMI(int, CompletedIntegratorStep)(Model *m, int final, int *event, int *terminate)
{
    *event = *terminate = 0;
    return OK;
}

/* There is nothing to do at these. */
FMI(int, SetDebugLogging)(Model *m, int on, size_t count, const char **categories) { return OK; }
FMI(int, SetupExperiment)(Model *m, int a, double tolerance, double from, int b, double to) { return OK; }
FMI(int, DoStep)(Model *m, double time, double step, int final) { return OK; }
FMI(int, SetTime)(Model *m, double time) { return OK; }
{% for function in ["EnterInitializationMode", "ExitInitializationMode", "Terminate", "EnterEventMode", "EnterContinuousTimeMode"] %}
FMI(int, {{ function }})(Model *m) { return OK; }
{% endfor %}
{% for function in ["SetContinuousStates", "GetContinuousStates", "GetDerivatives", "GetEventIndicators", "GetNominalsOfContinuousStates"] %}
FMI(int, {{ function }})(Model *m, double *values, size_t count) { return count ? ERROR : OK; }
{% endfor %}
{% for verb in ["Get", "Set"] %}
{% for type in ["Integer", "Boolean", "String"] %}
FMI(int, {{ verb }}{{ type }})(Model *m, const unsigned *references, size_t count, void *values) { return count ? ERROR : OK; }
{% endfor %}
{% endfor %}

/* The description does not offer these. */
{% for function in ["GetFMUstate", "SetFMUstate", "FreeFMUstate", "SerializedFMUstateSize", "SerializeFMUstate", "DeSerializeFMUstate", "GetDirectionalDerivative", "SetRealInputDerivatives", "GetRealOutputDerivatives", "CancelStep"] %}
FMI(int, {{ function }})(Model *m) { return ERROR; }
{% endfor %}
{% for type in ["", "Real", "Integer", "Boolean", "String"] %}
FMI(int, Get{{ type }}Status)(Model *m, int kind, void *value) { return DISCARD; }
{% endfor %}
