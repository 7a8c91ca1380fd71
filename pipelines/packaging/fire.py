"""The files by which Siemens' FIRE finds, starts and feeds the chroot image.

Their schema comes only with FIRE. The names here, and the places in the scanner's chain, are those that the raw-data
applications of neurodesk/openrecon e04f996 use.
"""

import json
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pipelines.packaging.application import PORT, Application
from pipelines.packaging.description import parameters

_PREFIX = "wip_070_fire_"
_FOLDER = "%CustomerIceProgs%\\fire"
_RECONSTRUCTION_COMPUTER = "192.168.2.2"  # Its address on every scanner's own network.
_COMPOSERS = {
    "OpenReconConfigurator": "OpenRecon",
    "FireSshTunnelConfigurator": "IceFire",
    "FireConfigurator": "IceFire",
}


def program_name(application: Application) -> str:
    """The ICE program that a protocol names. FIRE looks for the workflow under the same name."""
    return _PREFIX + application.name.lower()


def image_path(application: Application) -> str:
    return f"Ice/fire/chroot/{application.stem}.img"


def scanner_files(application: Application) -> dict[str, str]:
    """The text of each file, by its path below the scanner's folder MriCustomer."""
    name = program_name(application)
    defaults = {field["id"]: field["default"] for field in parameters(application)}
    return {
        f"Ice/{name}.ipr": _program(),
        f"Ice/{name}.xml": _workflow(application),
        f"Ice/fire/{name}.ini": _server(application),
        f"Ice/fire/config/{name}.json": json.dumps({"version": "1.1.0", "parameters": defaults}, indent=2) + "\n",
    }


def _program() -> str:
    blocks = ["<ID> 1000000", '<ParamMap."">\n  {\n  }']
    blocks += [
        f'<ProtocolComposer."{part}">\n  {{\n    <Dll>"{_PREFIX}{dll}"\n  }}' for part, dll in _COMPOSERS.items()
    ]
    return "<XProtocol>\n{\n" + "".join(f"  {block}\n" for block in blocks) + "}\n"


def _server(application: Application) -> str:
    sections = {
        "OpenRecon": {"hostname": _RECONSTRUCTION_COMPUTER, "port": PORT},
        "chroot": {
            "start_chroot": "true",
            "chroot_image_path": "/opt/medcom/MriCustomer/ice/fire/chroot",
            "chroot_image_name": f"{application.stem}.img",
            "chroot_command": "/usr/local/bin/start-sparsetron /tmp/share/log/sparsetron.log",
            "chroot_search_string": "sparsetron",
            "chroot_stop_after_finish": "true",
            "chroot_allowable_residual_memory_usage": 128,
        },
    }
    return "\n".join(
        f"[{section}]\n" + "".join(f"{key}={value}\n" for key, value in values.items())
        for section, values in sections.items()
    )


def _workflow(application: Application) -> str:
    root = Element("OpenReconConfiguration", xmlns="OpenRecon")
    root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
    root.set("xsi:schemaLocation", "OpenRecon ./OpenRecon.xsd")
    for section, values in _workflow_sections(application).items():
        parent = SubElement(root, section)
        for key, value in values.items():
            SubElement(parent, key).text = value if isinstance(value, str) else json.dumps(value)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, "unicode", short_empty_elements=False)}\n'


def _workflow_sections(application: Application) -> dict[str, dict[str, Any]]:
    """Raw data leave at the start of the scanner's chain, and finished images come back near its end."""
    name, header_map = program_name(application), f"{_FOLDER}\\{_PREFIX}IsmrmrdParameterMap_Siemens"
    return {
        "Marshal": {
            "Anchor": "Flags",
            "IniFile": f"{_FOLDER}\\{name}.ini",
            "Config": application.config,
            "LocalConfig": "",
            "JsonConfig": f"{_FOLDER}\\config\\{name}.json",
            "ParameterMap": f"{header_map}.xml",
            "XslStylesheet": f"{header_map}.xsl",
            "SendWaveformData": False,
            "MinimumMemoryLimit": 2048.0,
            "PurgeIrisMemory": False,
            "WaitingIntervalForStartOnMarsInSeconds": 2.0,
            "WaitingIntervalForCheckToStopOnMarsInSeconds": 3.0,
            "ConnectionTimeOut": 3.0,
            "ConnectionRetryLimit": 20,
            "SavedProtocolSectionList": "",
            "QueryDependencyStatus": False,
            "SendDependentData": False,  # The scanner does its own noise adjustment; see DisableSystemNoiseAdjust.
            "AdjParameterMap": f"{header_map}.xml",
            "AdjXslStylesheet": f"{header_map}.xsl",
            "AdjConfig": "default_measurement_dependencies.xml",
            "AdjLocalConfig": "",
            "InitiateConnection": "auto",
        },
        "RawEmitter": {
            "Anchor": "OpenReconMarshal",
            "PassOnData": False,
            "CheckLimitsPassOnData": True,
            "RefAsFlashReadOut": False,
            "CompressionPrecision": 0,
            "CompressionTolerance": 0.0,
            "ParseTrajectory": True,
            "ParseMdhRadialAngles": False,
            "StoreRadialAngles": True,
        },
        "ImageEmitter": {"Anchor": "none", "PassOnData": False, "EmitNormOriented": True},
        "Injector": {
            "Anchor": "MiniHeadFillDecorator",
            "SplitChannels": False,
            "UseIceFillingMiniHeader": True,
            "DistorCorMode": "",
        },
        "Configurator": {
            "DisableSystemNoiseAdjust": False,
            "OnlyEmitData": False,
            "AutoConfigure": "",
            "FunctorRemoveList": "",
            "RemoveIntermediateFunctors": False,
            "DisableNormOrientation": True,
            "DisableMDHCutoffZeroing": True,
            "Use16Bit": True,
            "CorrectPipeServiceOrder": True,
        },
    }
