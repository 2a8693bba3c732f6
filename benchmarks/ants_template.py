"""ANTsPy's template with its defaults and two threads: `ants_template.py FOLDER IMAGE...`.

`build_template` returns no maps, so each image is then registered to the template as it does
itself. peer.json has the seconds of `build_template` alone.
"""

import json
import os
import shutil
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = os.environ["OMP_NUM_THREADS"] = "2"
    import ants

    folder, images = Path(sys.argv[1]), [*map(ants.image_read, sys.argv[2:])]
    started = time.perf_counter()
    template = ants.build_template(image_list=images)
    (folder / "peer.json").write_text(json.dumps({"seconds": time.perf_counter() - started}))
    ants.image_write(template, str(folder / "template.nii.gz"))
    for number, image in enumerate(images, 1):
        found = ants.registration(template, image, type_of_transform="SyN")["fwdtransforms"]
        whole = ants.apply_transforms(template, image, found, compose=f"{folder}/")
        shutil.move(whole, folder / f"warp_{number}.nii.gz")
