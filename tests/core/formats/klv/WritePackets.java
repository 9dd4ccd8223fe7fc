// Writes jmisb.klv, the packets that test_klv.py reads, with jMISB 1.12.0. With the jars of
// org.jmisb:jmisb-api, org.jmisb:jmisb-core-common and org.slf4j:slf4j-api in the folder `jars`:
//
//   java -cp 'jars/*' WritePackets.java jmisb.klv

import java.io.FileOutputStream;
import java.util.*;
import org.jmisb.api.klv.st0601.*;
import org.jmisb.api.klv.st0903.*;
import org.jmisb.api.klv.st0903.ontology.*;
import org.jmisb.api.klv.st0903.shared.*;
import org.jmisb.api.klv.st0903.vobject.*;
import org.jmisb.api.klv.st0903.vtarget.*;

public class WritePackets {
    static final long START_US = 1_800_000_000_000_000L;

    static SortedMap<UasDatalinkTag, IUasDatalinkValue> at(long tenths) {
        SortedMap<UasDatalinkTag, IUasDatalinkValue> items = new TreeMap<>();
        items.put(UasDatalinkTag.PrecisionTimeStamp,
                new org.jmisb.api.klv.st0601.PrecisionTimeStamp(START_US + tenths * 100_000));
        return items;
    }

    static Map<VmtiMetadataKey, IVmtiMetadataValue> targets(VTargetPack... packs) {
        Map<VmtiMetadataKey, IVmtiMetadataValue> items = new TreeMap<>();
        items.put(VmtiMetadataKey.VTargetSeries, new VTargetSeries(List.of(packs)));
        return items;
    }

    public static void main(String[] arguments) throws Exception {
        List<byte[]> packets = new ArrayList<>();

        // At 0.0 s: a whole pose above sea level, offset corners, and targets in pixels.
        var items = at(0);
        items.put(UasDatalinkTag.PlatformHeadingAngle, new PlatformHeadingAngle(350.0));
        items.put(UasDatalinkTag.PlatformPitchAngle, new PlatformPitchAngle(-4.5));
        items.put(UasDatalinkTag.PlatformRollAngle, new PlatformRollAngle(21.0));
        items.put(UasDatalinkTag.SensorLatitude, new SensorLatitude(-33.9));
        items.put(UasDatalinkTag.SensorLongitude, new SensorLongitude(151.2));
        items.put(UasDatalinkTag.SensorTrueAltitude, new SensorTrueAltitude(1500.0));
        items.put(UasDatalinkTag.SensorHorizontalFov, new HorizontalFov(12.0));
        items.put(UasDatalinkTag.SensorVerticalFov, new VerticalFov(6.75));
        items.put(UasDatalinkTag.SensorRelativeAzimuthAngle, new SensorRelativeAzimuth(95.0));
        items.put(UasDatalinkTag.SensorRelativeElevationAngle, new SensorRelativeElevation(-30.0));
        items.put(UasDatalinkTag.SensorRelativeRollAngle, new SensorRelativeRoll(358.0));
        items.put(UasDatalinkTag.FrameCenterLatitude, new FrameCenterLatitude(-33.89));
        items.put(UasDatalinkTag.FrameCenterLongitude, new FrameCenterLongitude(151.21));
        items.put(UasDatalinkTag.FrameCenterElevation, new FrameCenterElevation(40.0));
        double[] offsets = {0.002, -0.003, 0.001, 0.004, -0.002, 0.003, -0.001, -0.004};
        for (int k = 0; k < 8; k++) {
            items.put(UasDatalinkTag.getTag(26 + k), new CornerOffset(offsets[k], "offset"));
        }
        var car = new VObjectLS(Map.of(VObjectMetadataKey.ontologyClass, new VmtiTextString("class", "car")));
        var set = targets(
                new VTargetPack(1, Map.of(
                        VTargetMetadataKey.TargetCentroid, new TargetCentroid(1920 * 99 + 200),
                        VTargetMetadataKey.BoundaryTopLeft, new BoundaryTopLeft(1920 * 94 + 191),
                        VTargetMetadataKey.BoundaryBottomRight, new BoundaryBottomRight(1920 * 104 + 210),
                        VTargetMetadataKey.TargetConfidenceLevel, new TargetConfidenceLevel((short) 87),
                        VTargetMetadataKey.VObject, new VObject(car))),
                new VTargetPack(300, Map.of(
                        VTargetMetadataKey.CentroidPixRow, new CentroidPixelRow(1080),
                        VTargetMetadataKey.CentroidPixColumn, new CentroidPixelColumn(1))));
        set.put(VmtiMetadataKey.FrameWidth, new FrameWidth(1920));
        set.put(VmtiMetadataKey.FrameHeight, new FrameHeight(1080));
        items.put(UasDatalinkTag.VmtiLocalDataSet, new NestedVmtiLocalSet(new VmtiLocalSet(set)));
        packets.add(new UasDatalinkMessage(items).frameMessage(false));

        // At 0.1 s: targets in a packet of their own, with their own field of view and an ontology.
        var byId = new VObjectLS(Map.of(VObjectMetadataKey.ontologyId,
                new org.jmisb.api.klv.st0903.vobject.OntologyId(7)));
        set = targets(new VTargetPack(2, Map.of(
                VTargetMetadataKey.TargetCentroid, new TargetCentroid(1920),
                VTargetMetadataKey.VObjectSeries, new VObjectSeries(List.of(byId)))));
        set.put(VmtiMetadataKey.PrecisionTimeStamp,
                new org.jmisb.api.klv.st0903.PrecisionTimeStamp(START_US + 100_000));
        set.put(VmtiMetadataKey.HorizontalFieldOfView, new VmtiHorizontalFieldOfView(3.5));
        set.put(VmtiMetadataKey.OntologySeries, new OntologySeries(List.of(new OntologyLS(Map.of(
                OntologyMetadataKey.id, new org.jmisb.api.klv.st0903.ontology.OntologyId(7),
                OntologyMetadataKey.ontologyClass, new VmtiTextString("class", "truck"))))));
        packets.add(new VmtiLocalSet(set).frameMessage(false));

        // At 0.2 s: only what has changed.
        items = at(2);
        items.put(UasDatalinkTag.SensorLatitude, new SensorLatitude(-33.8998));
        packets.add(new UasDatalinkMessage(items).frameMessage(false));

        // At 0.3 s: the items of full range, heights above the ellipsoid, and targets on the ground.
        items = at(3);
        items.put(UasDatalinkTag.PlatformPitchAngle, new PlatformPitchAngle(Double.POSITIVE_INFINITY));
        items.put(UasDatalinkTag.PlatformPitchAngleFull, new PlatformPitchAngleFull(25.0));
        items.put(UasDatalinkTag.PlatformRollAngleFull, new PlatformRollAngleFull(-60.0));
        items.put(UasDatalinkTag.SensorEllipsoidHeight, new SensorEllipsoidHeight(1522.0));
        items.put(UasDatalinkTag.FrameCenterHae, new FrameCenterHae(62.0));
        double[] corners = {-33.88, 151.20, -33.88, 151.22, -33.90, 151.22, -33.90, 151.20};
        for (int k = 0; k < 8; k += 2) {
            items.put(UasDatalinkTag.getTag(82 + k), new FullCornerLatitude(corners[k], "corner"));
            items.put(UasDatalinkTag.getTag(83 + k), new FullCornerLongitude(corners[k + 1], "corner"));
        }
        set = targets(
                new VTargetPack(3, Map.of(
                        VTargetMetadataKey.TargetLocation,
                        new TargetLocation(new LocationPack(-33.891, 151.212, 60.0)))),
                new VTargetPack(4, Map.of(
                        VTargetMetadataKey.TargetLocationOffsetLat, new TargetLocationOffsetLat(-0.002),
                        VTargetMetadataKey.TargetLocationOffsetLon, new TargetLocationOffsetLon(0.003))));
        items.put(UasDatalinkTag.VmtiLocalDataSet, new NestedVmtiLocalSet(new VmtiLocalSet(set)));
        packets.add(new UasDatalinkMessage(items).frameMessage(false));

        // At 0.4 s: the extended height. At 0.5 s: a roll that is out of range.
        items = at(4);
        items.put(UasDatalinkTag.SensorEllipsoidHeightExtended, new SensorEllipsoidHeightExtended(21000.5));
        packets.add(new UasDatalinkMessage(items).frameMessage(false));
        items = at(5);
        items.put(UasDatalinkTag.PlatformRollAngle, new PlatformRollAngle(Double.POSITIVE_INFINITY));
        packets.add(new UasDatalinkMessage(items).frameMessage(false));

        try (var file = new FileOutputStream(arguments[0])) {
            for (byte[] packet : packets) {
                file.write(packet);
            }
        }
    }
}
