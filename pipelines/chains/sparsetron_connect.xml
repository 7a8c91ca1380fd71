<?xml version="1.0" encoding="UTF-8"?>
<!--
  The whole reconstruction, in a running `sparsetron serve` on port 9020.
  Gadgetron itself has 9002. Write a numeric address: Gadgetron tries only the first one that a name has.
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
      <connect address="127.0.0.1" port="9020"/>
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
