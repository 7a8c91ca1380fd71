<?xml version="1.0" encoding="UTF-8"?>
<!--
  In place of Generic_Cartesian_Grappa.xml, in its old config style: the same scale, filters and pixels, by our solver.
  Under this root Gadgetron ignores <external>, so we are a PythonGadget. Any setting can be added as a property.
  The pixels are integers already: put no AutoScaleGadget behind us.
-->
<gadgetronStreamConfiguration xmlns="http://gadgetron.sf.net/gadgetron">
  <reader><slot>1008</slot><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
  <reader><slot>1026</slot><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdWaveformMessageReader</classname></reader>
  <writer><slot>1022</slot><dll>gadgetron_mricore</dll><classname>MRIImageWriter</classname></writer>
  <gadget>
    <name>NoiseAdjust</name>
    <dll>gadgetron_mricore</dll>
    <classname>NoiseAdjustGadget</classname>
  </gadget>
  <gadget>
    <name>Sparsetron</name>
    <dll>gadgetron_python</dll>
    <classname>PythonGadget</classname>
    <property><name>python_module</name><value>pipelines.online.external</value></property>
    <property><name>python_class</name><value>reconstruct</value></property>
    <property><name>peer</name><value>gadgetron</value></property>
    <property><name>pipeline</name><value>gadgetron</value></property>
  </gadget>
  <gadget>
    <name>ImageFinish</name>
    <dll>gadgetron_mricore</dll>
    <classname>ImageFinishGadget</classname>
  </gadget>
</gadgetronStreamConfiguration>
