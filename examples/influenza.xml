<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="influenza" name="Influenza in a town">
    <listOfCompartments>
      <compartment id="town" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="S" compartment="town" initialConcentration="0.999"/>
      <species id="I" compartment="town" initialConcentration="0.001"/>
      <species id="R" compartment="town" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="beta" value="0.5"/>
      <parameter id="gamma" value="0.25"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="infection" reversible="false">
        <listOfReactants><speciesReference species="S"/></listOfReactants>
        <listOfProducts><speciesReference species="I"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>town</ci><ci>beta</ci><ci>S</ci><ci>I</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="recovery" reversible="false">
        <listOfReactants><speciesReference species="I"/></listOfReactants>
        <listOfProducts><speciesReference species="R"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>town</ci><ci>gamma</ci><ci>I</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
