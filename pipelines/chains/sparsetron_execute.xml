<?xml version="1.0" encoding="UTF-8"?>
<!--
  The whole reconstruction, in a process that Gadgetron starts for each scan.
  Any setting can be added as a property, and the property pipeline names a preset.
-->
<configuration>
  <version>2</version>
  <readers>
    <reader><dll>gadgetron_mricore</dll><classname>GadgetIsmrmrdAcquisitionMessageReader</classname></reader>
    <reader><dll>gadgetron_core_readers</dll><classname>WaveformReader</classname></reader>
  </readers>
  <writers>
    <writer><dll>gadgetron_core_writers</dll><classname>ImageWriter</classname></writer>
  </writers>
  <stream>
    <external>
      <execute type="python" name="pipelines.online.external" target="reconstruct"/>
      <configuration>
        <property name="peer" value="gadgetron"/>
        <property name="pipeline" value="default"/>
      </configuration>
    </external>
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>ImageFinishGadget</classname>
    </gadget>
  </stream>
</configuration>
