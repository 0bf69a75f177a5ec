const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const moved = (point, direction, distance) => point.map((value, axis) => value + distance * direction[axis]);

// One frame, unpacked from its sheet of slices.
class Volume {
  constructor(picture, layout) {
    Object.assign(this, layout);
    const [nx, ny, nz] = this.size, [width, height] = this.tile;
    const canvas = Volume.canvas ??= document.createElement("canvas");
    [canvas.width, canvas.height] = [picture.naturalWidth, picture.naturalHeight];
    const context = canvas.getContext("2d", {willReadFrequently: true});
    context.drawImage(picture, 0, 0);
    const stride = canvas.width, rgba = context.getImageData(0, 0, stride, canvas.height).data;
    const greys = this.greys = new Uint8Array(nx * ny * nz);
    for (let z = 0, to = 0; z < nz; z++) {
      const corner = Math.floor(z / this.columns) * height * stride + (z % this.columns) * width;
      for (let y = 0; y < ny; y++) {
        for (let x = 0, from = 4 * (corner + y * stride); x < nx; x++, from += 4) greys[to++] = rgba[from];
      }
    }
  }

  // Interpolates a square of `side` pixels, given in the image's voxel indices. Outside the volume it is 0.
  cut(first, across, down, side) {
    const [nx, ny, nz] = this.size, greys = this.greys, plane = new Float32Array(side * side);
    const own = (vector) => vector.map((value, axis) => value / this.step[axis]);
    const start = own(moved(first, this.origin, -1)), [dx, dy, dz] = own(across), below = own(down);
    for (let row = 0, pixel = 0; row < side; row++) {
      let [x, y, z] = moved(start, below, row);
      for (let column = 0; column < side; column++, pixel++, x += dx, y += dy, z += dz) {
        if (x < -0.5 || y < -0.5 || z < -0.5 || x > nx - 0.5 || y > ny - 0.5 || z > nz - 0.5) continue;
        const i = x | 0, j = y | 0, k = z | 0, at = i + nx * (j + ny * k);
        const u = x > 0 ? x - i : 0, v = y > 0 ? y - j : 0, w = z > 0 ? z - k : 0;
        const a = i < nx - 1 ? 1 : 0, b = j < ny - 1 ? nx : 0, c = k < nz - 1 ? nx * ny : 0;
        const near = (1 - v) * ((1 - u) * greys[at] + u * greys[at + a])
                   + v * ((1 - u) * greys[at + b] + u * greys[at + b + a]);
        const far = (1 - v) * ((1 - u) * greys[at + c] + u * greys[at + c + a])
                  + v * ((1 - u) * greys[at + c + b] + u * greys[at + c + b + a]);
        plane[pixel] = ((1 - w) * near + w * far) / 255;
      }
    }
    return plane;
  }
}

// Frames are unpacked when they are first shown.
function volumes(pictures, layouts) {
  const unpacked = [];
  return (number) => unpacked[number] ??= new Volume(pictures[number], layouts[number]);
}
