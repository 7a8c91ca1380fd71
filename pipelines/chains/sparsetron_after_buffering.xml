<?xml version="1.0" encoding="UTF-8"?>
<!--
  Gadgetron's whitening and buffering in front of our solver.
  NoiseAdjustGadget passes the data on as they are if it finds no noise scan. Their samples tell us which happened.
  The buffering drops phase-correction lines, so send EPI and TSE through sparsetron_execute.xml.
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
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>NoiseAdjustGadget</classname>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>AsymmetricEchoAdjustROGadget</classname>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>RemoveROOversamplingGadget</classname>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>AcquisitionAccumulateTriggerGadget</classname>
      <property name="trigger_dimension" value="repetition"/>
      <property name="sorting_dimension" value="slice"/>
    </gadget>
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>BucketToBufferGadget</classname>
      <property name="N_dimension" value="contrast"/>
      <property name="S_dimension" value="average"/>
      <property name="split_slices" value="true"/>
      <property name="ignore_segment" value="true"/>
    </gadget>
    <external>
      <execute type="python" name="pipelines.online.external" target="reconstruct"/>
      <configuration>
        <property name="peer" value="gadgetron"/>
      </configuration>
    </external>
    <gadget>
      <dll>gadgetron_mricore</dll>
      <classname>ImageFinishGadget</classname>
    </gadget>
  </stream>
</configuration>
