<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="{{ name }}" guid="{{ guid }}"
  description="{{ description }}" generationTool="bayes-arcokrig {{ version }}"
  variableNamingConvention="flat" numberOfEventIndicators="0">
{% for kind, flag in [("ModelExchange", "completedIntegratorStepNotNeeded"), ("CoSimulation", "canHandleVariableCommunicationStepSize")] %}
  <{{ kind }} modelIdentifier="{{ name }}" {{ flag }}="true" canNotUseMemoryManagementFunctions="true">
    <SourceFiles><File name="fmi-interface.c"/></SourceFiles>
  </{{ kind }}>
{% endfor %}
  <ModelVariables>
{% for input in inputs %}
    <ScalarVariable name="{{ input.name }}" valueReference="{{ loop.index0 }}" description="{{ input.description }}" causality="input">
      <Real start="{{ input.start }}"/>
    </ScalarVariable>
{% endfor %}
{% for answer in answers %}
    <ScalarVariable name="{{ answer }}" valueReference="{{ inputs | length + loop.index0 }}" causality="output"><Real/></ScalarVariable>
{% endfor %}
  </ModelVariables>
  <ModelStructure>
{% for part in ["Outputs", "InitialUnknowns"] %}
    <{{ part }}>
{% for _ in answers %}
      <Unknown index="{{ inputs | length + loop.index }}"/>
{% endfor %}
    </{{ part }}>
{% endfor %}
  </ModelStructure>
</fmiModelDescription>
