// Turns a visit's packed images and surfaces into the files that NiiVue reads.

async function unpack(base64) {
  const stream = new Blob([hippo.bytes(base64)]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).arrayBuffer();
}

const channels = colour => [1, 3, 5].map(at => parseInt(colour.slice(at, at + 2), 16));

const voxelSizes = ({affine}) => [0, 1, 2].map(i => Math.hypot(affine[i], affine[4 + i], affine[8 + i]));

async function readVolume(volume) {
  return {...volume, voxels: new Uint8Array(await unpack(volume.voxels))};
}

// The same volume with a voxel between every two along one axis.
function refined({shape, affine, voxels}, axis) {
  const finer = shape.map((size, i) => i === axis ? 2 * size - 1 : size);
  const stride = shape.slice(0, axis).reduce((a, b) => a * b, 1);
  const result = new Uint8Array(finer[0] * finer[1] * finer[2]);
  for (let at = 0, block = 0; at < result.length; block += stride * shape[axis]) {
    for (let step = 0; step < finer[axis]; step++) {
      const low = block + (step >> 1) * stride, high = low + (step & 1) * stride;
      for (let i = 0; i < stride; i++) result[at++] = (voxels[low + i] + voxels[high + i] + 1) >> 1;
    }
  }
  return {shape: finer, affine: affine.map((value, i) => i % 4 === axis ? value / 2 : value), voxels: result};
}

function niftiFile(volume, isLabels) {
  const file = new Uint8Array(352 + volume.voxels.length), header = new DataView(file.buffer);
  const shorts = (at, values) => values.forEach((v, i) => header.setInt16(at + 2 * i, v, true));
  const floats = (at, values) => values.forEach((v, i) => header.setFloat32(at + 4 * i, v, true));
  header.setInt32(0, 348, true);
  shorts(40, [3, ...volume.shape, 1, 1, 1, 1]);
  shorts(68, [isLabels ? 1002 : 0, 2, 8]);  // intent, unsigned bytes, bits
  floats(76, [1, ...voxelSizes(volume), 1, 1, 1, 1, 352, 1]);  // then the offset and the slope
  shorts(254, [1]);
  floats(280, volume.affine);
  file.set([110, 43, 49], 344);  // n+1
  file.set(volume.voxels, 352);
  return file.buffer;
}

// Three columns, each stored as the steps from one row to the next.
async function summedRows(packed, Kind, scale) {
  const steps = new Int32Array(await unpack(packed)), count = steps.length / 3;
  const rows = new Kind(steps.length);
  for (let column = 0; column < 3; column++) {
    for (let row = 0, sum = 0; row < count; row++) {
      rows[3 * row + column] = scale * (sum += steps[column * count + row]);
    }
  }
  return rows;
}

// MZ3 with faces, vertices and a colour at each.
async function meshFile(mesh) {
  const triangles = await summedRows(mesh.triangles, Int32Array, 1);
  const points = await summedRows(mesh.points, Float32Array, 0.01);
  const palette = mesh.colours.map(colour => [...channels(colour), 255]);
  const colours = Uint8Array.from([...new Uint8Array(await unpack(mesh.regions))].flatMap(i => palette[i]));
  const header = [Uint16Array.of(23117, 7), Uint32Array.of(triangles.length / 3, points.length / 3, 0)];
  return new Blob([...header, triangles, points, colours]).arrayBuffer();
}
